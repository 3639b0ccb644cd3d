//! The profiles in `~/.aws/config` and `~/.aws/credentials`, read as AWS's command line reads them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::container::Container;
use super::sts::{Proof, Role};
use super::{AccessKey, Source, instance};
use crate::internal::text;
use crate::tool::Tool;
use crate::{Context, Error, Result, Secret, home, ini, program, vars};

const DEFAULT: &str = "default";
/// Settings of a login whose session only AWS's command line can use. These outrank a key.
const SSO: [&str; 2] = ["sso_session", "sso_start_url"];
/// The same, but a key or a process outranks these.
const INTERACTIVE: [&str; 2] = ["login_session", "mfa_serial"];

/// The profiles in AWS's config and credentials files.
pub struct Profiles {
    settings: BTreeMap<String, BTreeMap<String, String>>,
    files: [Option<PathBuf>; 2],
}

impl Profiles {
    /// Reads both files.
    pub fn load(cx: &Context) -> Result<Self> {
        let place = |variable, name| -> Result<_> {
            let named = cx.credential_path(variable)?;
            let path = named.unwrap_or_else(|| format!("~/.aws/{name}").into());
            Ok(home::expand(cx, &path))
        };
        let config = place(vars::AWS_CONFIG_FILE, "config")?;
        let credentials = place(vars::AWS_CREDENTIALS_FILE, "credentials")?;
        let mut settings = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (path, is_config) in [(&config, true), (&credentials, false)] {
            let Some(path) = path else { continue };
            let text = text::read_if_present(path)?.unwrap_or_default();
            let sections = ini::sections(&text).map_err(|problem| {
                Error::invalid(format!("{}: {problem}", path.display()), "correct it")
            })?;
            for (section, options) in sections {
                let name = match section.strip_prefix("profile ") {
                    _ if !is_config || section == DEFAULT => section,
                    Some(name) => name.trim().trim_matches(['"', '\'']),
                    None => continue,
                };
                settings.entry(name.to_owned()).or_default().extend(options);
            }
        }
        Ok(Self {
            settings,
            files: [config, credentials],
        })
    }

    /// The region of the variables, else of the profile: `name`, or the current one.
    pub fn region(&self, cx: &Context, name: Option<&str>) -> Option<String> {
        let name = name.map(str::to_owned).or_else(|| chosen(cx));
        let own = || self.word(name.as_deref().unwrap_or(DEFAULT), "region");
        super::region(cx).or_else(own)
    }

    /// The source of the profile that the variables choose, or of the default one.
    pub(super) fn current(&self, cx: &Context) -> Result<Option<Source>> {
        match chosen(cx) {
            Some(name) => self.source(cx, &name, &[]),
            None if self.settings.contains_key(DEFAULT) => self.source(cx, DEFAULT, &[]),
            None => Ok(None),
        }
    }

    pub(super) fn required(&self, cx: &Context, name: &str) -> Result<Source> {
        self.source(cx, name, &[])?
            .ok_or_else(|| flaw(name, "has no credentials"))
    }

    fn get(&self, name: &str, setting: &str) -> Option<String> {
        let value = self.settings.get(name)?.get(setting)?.trim();
        (!value.is_empty()).then(|| value.to_owned())
    }

    /// A value that never has quotes or a comment in it. AWS's SDKs differ on dropping those.
    fn word(&self, name: &str, setting: &str) -> Option<String> {
        let value = self.get(name, setting)?;
        let comments = [" #", " ;", "\t#", "\t;"].map(|mark| value.find(mark));
        let end = comments.into_iter().flatten().min().unwrap_or(value.len());
        Some(value[..end].trim().trim_matches(['"', '\'']).to_owned())
    }

    /// `askers` are the profiles that led here through their `source_profile`.
    fn source(&self, cx: &Context, name: &str, askers: &[&str]) -> Result<Option<Source>> {
        if !self.settings.contains_key(name) {
            return Err(flaw(name, "doesn't exist"));
        }
        let get = |setting| self.get(name, setting);
        let program = |tool: Tool| {
            let tool = self.files.iter().cloned().fold(tool, Tool::with_login_file);
            Ok(Some(Source::Program(tool)))
        };
        let given = self.given(name)?;
        // A profile may be its own `source_profile`, and then stands for its key.
        if given.is_some() && !askers.is_empty() {
            return Ok(given);
        }
        if askers.contains(&name) {
            return Err(flaw(name, "is its own `source_profile`"));
        }
        let uses_process = get("credential_process").is_some() && get("role_arn").is_none();
        let has_any = |settings: &[&str]| {
            settings
                .iter()
                .any(|setting| self.get(name, setting).is_some())
        };
        if has_any(&SSO)
            || has_any(&INTERACTIVE)
                && (get("role_arn").is_some() || given.is_none() && !uses_process)
        {
            let words = ["aws", "configure", "export-credentials", "--profile", name];
            return program(Tool::new(words));
        }
        if let Some(arn) = get("role_arn") {
            return Ok(Some(Source::Role(Box::new(Role {
                arn,
                session_name: get("role_session_name"),
                external_id: get("external_id"),
                region: self.region(cx, Some(name)),
                proof: self.proof(cx, name, askers)?,
            }))));
        }
        match get("credential_process") {
            Some(line) if given.is_none() => {
                let words = program::split(cx, &line, "the profile's `credential_process`")?;
                program(Tool::new(words).in_folder(&std::env::current_dir().unwrap_or_default()))
            }
            _ => Ok(given),
        }
    }

    fn given(&self, name: &str) -> Result<Option<Source>> {
        let get = |setting| self.word(name, setting);
        let key = match (get("aws_access_key_id"), get("aws_secret_access_key")) {
            (None, None) => return Ok(None),
            (Some(id), Some(secret)) => AccessKey {
                id,
                secret: Secret::new(secret),
                session: get("aws_session_token").map(Secret::new),
                expires_at: None,
            },
            _ => return Err(flaw(name, "has only half of an access key")),
        };
        Ok(Some(Source::Given(key, format!("the profile {name}"))))
    }

    fn proof(&self, cx: &Context, name: &str, askers: &[&str]) -> Result<Proof> {
        let get = |setting| self.get(name, setting);
        if let Some(path) = get("web_identity_token_file") {
            let path = PathBuf::from(path);
            return Proof::web_identity(&home::expand(cx, &path).unwrap_or(path));
        }
        let source = match (get("source_profile"), get("credential_source").as_deref()) {
            (Some(other), None) => self.source(cx, &other, &[askers, &[name]].concat())?,
            (None, Some("Environment")) => Source::from_vars(cx),
            (None, Some("EcsContainer")) => Container::from_vars(cx)?.map(Source::Container),
            (None, Some("Ec2InstanceMetadata")) => instance::expected(cx)?.map(Source::Instance),
            _ => {
                let needs = "needs one `source_profile`, or a `credential_source` that AWS knows";
                return Err(flaw(name, needs));
            }
        };
        let source = source.ok_or_else(|| flaw(name, "has a role whose source has no credentials"));
        source.map(Proof::Key)
    }
}

fn chosen(cx: &Context) -> Option<String> {
    vars::AWS_PROFILE.iter().find_map(|name| cx.var(name))
}

fn flaw(name: &str, problem: &str) -> Error {
    Error::invalid(
        format!("the AWS profile `{name}` {problem}"),
        "correct it in ~/.aws/config or ~/.aws/credentials, or choose another",
    )
}
