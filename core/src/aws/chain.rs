//! Decides which source of credentials applies. This reads only variables and files.
//!
//! The order is: a key in the variables; the profile's role; a web identity; the profile's own
//! credentials; the container's role; the instance's role.

use std::path::PathBuf;

use super::access_key::AccessKey;
use super::cli::AwsCli;
use super::config::{File, Profile, Profiles, selected_name};
use super::container::Container;
use super::endpoint::StsEndpoint;
use super::instance::MetadataServer;
use super::source::{Kind, Source};
use super::sts::Role;
use crate::internal::text;
use crate::tool::Tool;
use crate::{Context, Error, Result, Secret, home, program, vars};

const ROLE_ARN: &str = "role_arn";
const TOKEN_FILE: &str = "web_identity_token_file";
const SESSION_NAME: &str = "role_session_name";

impl Source {
    /// The first source that is set up. One that is set up wrongly is an error, and never a reason
    /// to try the next. If `profile` is given, it is the only source that is considered.
    pub fn find(cx: &Context, profile: Option<&str>) -> Result<Self> {
        if let Some(name) = profile {
            let profiles = Profiles::load(cx)?;
            let profile = profiles.profile(Some(name)).check_exists()?;
            let found = Chain { cx, top: profile }.of_top_profile(Variables::Ignored)?;
            return found
                .map(Self)
                .ok_or_else(|| profile.error("has no credentials"));
        }
        if let Some(kind) = key_in_variables(cx) {
            return Ok(Self(kind));
        }
        if cx.var(vars::AWS_ACCESS_KEY_ID).is_some() {
            return Err(only_one_set(
                vars::AWS_ACCESS_KEY_ID,
                vars::AWS_SECRET_ACCESS_KEY,
            ));
        }
        let (profiles, name) = (Profiles::load(cx)?, selected_name(cx));
        let top = profiles.profile(name.as_deref());
        if name.is_some() {
            top.check_exists()?;
        }
        if let Some(kind) = (Chain { cx, top }).of_top_profile(Variables::Used)? {
            return Ok(Self(kind));
        }
        if let Some(container) = Container::from_vars(cx)? {
            return Ok(Self(Kind::Container(container)));
        }
        let server = MetadataServer::expected(cx, top)?.ok_or_else(|| {
            let (profile, key) = (vars::AWS_PROFILE[0], vars::AWS_ACCESS_KEY_ID);
            Error::absent(
                "found no AWS credentials",
                format!("set {profile} or {key}"),
            )
        })?;
        Ok(Self(Kind::Instance(server)))
    }

    /// The source that belongs to this process, pod or task, for Google's federation. Google's own
    /// libraries read no profile, so this reads none either. `None` means that the caller should
    /// use the EC2 instance's role.
    pub(crate) fn of_workload(cx: &Context) -> Result<Option<Self>> {
        if let Some(kind) = key_in_variables(cx) {
            return Ok(Some(Self(kind)));
        }
        let no_profiles = Profiles::default();
        let top = no_profiles.profile(None);
        let kind = match (Chain { cx, top }).web_identity(top, Variables::Used)? {
            None => Container::from_vars(cx)?.map(Kind::Container),
            found => found,
        };
        Ok(kind.map(Self))
    }
}

/// Whether the web identity environment variables apply. They don't for a profile that the caller
/// or a `source_profile` setting names.
#[derive(Clone, Copy, PartialEq)]
enum Variables {
    Used,
    Ignored,
}

/// The search that starts from one profile.
struct Chain<'a> {
    cx: &'a Context,
    /// The profile that was selected. Its region and endpoints apply to every role in the chain.
    top: Profile<'a>,
}

impl Chain<'_> {
    fn of_top_profile(&self, variables: Variables) -> Result<Option<Kind>> {
        match role_with_source(self.top) {
            Some(arn) => self.assumed_role(self.top, arn, &[]).map(Some),
            None => self.own_credentials(self.top, variables),
        }
    }

    /// The role `arn` of `profile`. `visited` names the profiles whose `source_profile` led here.
    fn assumed_role(&self, profile: Profile, arn: &str, visited: &[&str]) -> Result<Kind> {
        let cx = self.cx;
        // Only the `aws` command has the session that the user opened with an MFA code.
        if profile.has("mfa_serial") {
            return Ok(Kind::AwsCli(AwsCli::new(profile)));
        }
        let source = match (
            profile.get("source_profile"),
            profile.get("credential_source"),
        ) {
            (Some(name), None) => {
                let source = profile.all.profile(Some(name)).check_exists()?;
                let visited = [visited, &[profile.name]].concat();
                // A profile with both a role and a key may be its own source.
                if visited.contains(&name) && !(name == profile.name && source.mentions_a_key()) {
                    return Err(source.error("is its own `source_profile`"));
                }
                match role_with_source(source).filter(|_| !source.mentions_a_key()) {
                    Some(arn) => Some(self.assumed_role(source, arn, &visited)?),
                    None => self.own_credentials(source, Variables::Ignored)?,
                }
            }
            (None, Some("Environment")) => key_in_variables(cx),
            (None, Some("EcsContainer")) => Container::from_vars(cx)?.map(Kind::Container),
            (None, Some("Ec2InstanceMetadata")) => {
                MetadataServer::expected(cx, self.top)?.map(Kind::Instance)
            }
            _ => {
                let needs = "needs one `source_profile`, or a `credential_source` that AWS knows";
                return Err(profile.error(needs));
            }
        };
        let source =
            source.ok_or_else(|| profile.error("has a role whose source has no credentials"))?;
        let role = Role {
            arn: arn.to_owned(),
            session_name: profile.get(SESSION_NAME).map(str::to_owned),
            external_id: profile.get("external_id").map(str::to_owned),
            duration_seconds: profile
                .get("duration_seconds")
                .and_then(|text| text.parse().ok()),
            endpoint: StsEndpoint::for_role(cx, self.top, arn)?,
        };
        Ok(Kind::Role(Box::new(role), Box::new(Source(source))))
    }

    /// The credentials that `profile` has without another source.
    fn own_credentials(&self, profile: Profile, variables: Variables) -> Result<Option<Kind>> {
        let written = |key| Kind::Static(key, format!("the profile {}", profile.name));
        if let Some(role) = self.web_identity(profile, variables)? {
            return Ok(Some(role));
        }
        if uses_sso(profile)? {
            return Ok(Some(Kind::AwsCli(AwsCli::new(profile))));
        }
        if let Some(key) = profile.key_in(File::Credentials)? {
            return Ok(Some(written(key)));
        }
        if profile.has("login_session") {
            return Ok(Some(Kind::AwsCli(AwsCli::new(profile))));
        }
        if let Some(line) = profile.get("credential_process") {
            let words = program::split(self.cx, line, "the profile's `credential_process`")?;
            let tool = Tool::new(words).in_folder(&std::env::current_dir().unwrap_or_default());
            let files = profile.all.paths().iter().cloned().map(Some);
            return Ok(Some(Kind::Process(files.fold(tool, Tool::with_login_file))));
        }
        match profile.key_in(File::Config)? {
            None if profile.mentions_a_key() => Err(profile.half_a_key()),
            key => Ok(key.map(written)),
        }
    }

    /// A role that is assumed with an OIDC token. Each setting may be a variable or the profile's.
    fn web_identity(&self, profile: Profile, variables: Variables) -> Result<Option<Kind>> {
        let cx = self.cx;
        let get = |variable, setting| {
            let value = cx.var(variable).filter(|_| variables == Variables::Used);
            value.or_else(|| profile.get(setting).map(str::to_owned))
        };
        let named = match variables {
            Variables::Used => cx.credential_path(vars::AWS_WEB_IDENTITY_FILE)?,
            Variables::Ignored => None,
        };
        let Some(path) = named.or_else(|| profile.get(TOKEN_FILE).map(PathBuf::from)) else {
            return Ok(None);
        };
        let arn =
            get(vars::AWS_ROLE_ARN, ROLE_ARN).ok_or_else(|| match profile.has(TOKEN_FILE) {
                true => profile.error("has a `web_identity_token_file` and no `role_arn`"),
                false => only_one_set(vars::AWS_WEB_IDENTITY_FILE, vars::AWS_ROLE_ARN),
            })?;
        let token = text::read(&home::expand(cx, &path).unwrap_or(path))
            .map_err(|error| error.during("the web identity token"))?;
        let role = Role {
            endpoint: StsEndpoint::for_role(cx, self.top, &arn)?,
            arn,
            session_name: get(vars::AWS_ROLE_SESSION_NAME, SESSION_NAME),
            external_id: None,
            duration_seconds: None,
        };
        Ok(Some(Kind::WebIdentity(
            Box::new(role),
            Secret::new(token.trim()),
        )))
    }
}

fn key_in_variables(cx: &Context) -> Option<Kind> {
    let origin = vars::AWS_ACCESS_KEY_ID.to_owned();
    Some(Kind::Static(AccessKey::from_vars(cx)?, origin))
}

/// The profile's role, if that is assumed with another source's key and not with a web identity.
fn role_with_source(profile: Profile<'_>) -> Option<&str> {
    profile.get(ROLE_ARN).filter(|_| !profile.has(TOKEN_FILE))
}

/// Whether the profile gets its keys from IAM Identity Center. One that names only an SSO session
/// doesn't: that session gives bearer tokens for other services.
fn uses_sso(profile: Profile) -> Result<bool> {
    let has_portal = profile.has("sso_session") || profile.has("sso_start_url");
    match (profile.has("sso_account_id"), profile.has("sso_role_name")) {
        (false, false) => Ok(false),
        (true, true) if has_portal => Ok(true),
        _ => Err(profile.error(
            "needs all of `sso_account_id`, `sso_role_name`, and `sso_session` or `sso_start_url`",
        )),
    }
}

fn only_one_set(set: &str, unset: &str) -> Error {
    Error::invalid(
        format!("{set} is set, and {unset} isn't"),
        "set both or neither",
    )
}
