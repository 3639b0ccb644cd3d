//! Credentials that only gcloud can open. It is run only to mint.

use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::failure::{self, LOGIN};
use super::property::{CREDENTIAL_FILE, IMPERSONATE};
use crate::cache::Key;
use crate::gcloud::{self, Properties};
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::scopes::Scopes;
use crate::google::token_info::TokenInfo;
use crate::internal::{lenient, parse, text};
use crate::jwt::{self, Unverified};
use crate::{Context, Freshness, Result, Secret, Token, program, vars};

const ORIGIN: &str = "the output of gcloud";

pub(super) struct Account {
    /// `None` for a credential file that stands in for the account.
    email: Option<String>,
    properties: Properties,
    key: Key,
}

#[derive(Deserialize)]
struct Printed {
    credential: Credential,
}

#[derive(Deserialize)]
struct Credential {
    access_token: Secret,
    token_expiry: Option<Timestamp>,
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    id_token: Option<Secret>,
}

impl Account {
    pub(super) fn new(cx: &Context, properties: &Properties, email: Option<String>) -> Self {
        Self {
            email,
            key: key(cx, properties),
            properties: properties.clone(),
        }
    }

    /// The same, with tokens that are dropped when `subject` changes.
    pub(super) fn following(mut self, subject: &Key) -> Self {
        self.key = self.key.with("subject", subject.to_hex());
        self
    }

    /// Runs gcloud as the identity in the cache key, even if the user has just switched. The
    /// impersonation is left out, since that is a layer of our own.
    fn run(&self, cx: &Context, words: &[&str], scopes: &Scopes) -> Result<Secret> {
        let mut command = program::command(cx, &["gcloud".to_owned()]);
        command.args(words).arg("--quiet");
        command.args(self.email.iter().map(|email| format!("--account={email}")));
        command.env(vars::GCLOUD_CONFIG_NAME, &self.properties.name);
        let stated = self.properties.as_variables();
        // An empty variable that clears nothing is unset to us, and can trip gcloud up.
        let names = cx.vars().filter_map(|(name, _)| name.to_str());
        for name in names.filter(|name| cx.var(name).is_none()) {
            match stated.contains_key(name) {
                true => command.env(name, ""),
                false => command.env_remove(name),
            };
        }
        if self.properties.get(IMPERSONATE).is_some() {
            command.env(gcloud::variable(IMPERSONATE), "");
        }
        let output =
            program::run(cx, command, Duration::from_secs(60)).map_err(
                |error| match program::find(cx, "gcloud") {
                    Some(_) => error,
                    None => failure::not_installed(&self.properties.name),
                },
            )?;
        match output.status.success() {
            true => Ok(output.stdout),
            false => Err(failure::explain(cx, &output, scopes)),
        }
    }

    fn credential(&self, cx: &Context, freshness: Freshness) -> Result<Credential> {
        // gcloud has a cache of its own, and takes a minimum of up to an hour.
        let fresh = match freshness {
            Freshness::ValidFor(margin) if margin.as_secs() < 3600 => {
                format!("--min-expiry={}s", margin.as_secs() + 1)
            }
            _ => "--force-auth-refresh".to_owned(),
        };
        let words = ["config", "config-helper", "--format=json", &fresh];
        let printed = self.run(cx, &words, &Scopes::default())?;
        Ok(parse::json::<Printed>(printed.expose(), ORIGIN)?.credential)
    }

    fn print(&self, cx: &Context, what: &str, flag: &str, scopes: &Scopes) -> Result<Secret> {
        let printed = self.run(cx, &["auth", what, flag], scopes)?;
        Ok(Secret::new(printed.expose().trim()))
    }

    /// gcloud tells neither this token's expiry nor whether it could narrow it, so Google is asked.
    fn narrowed(&self, cx: &Context, scopes: &Scopes) -> Result<Token> {
        let flag = format!("--scopes={}", scopes.to_urls().join(","));
        let token = Token::new(
            self.print(cx, "print-access-token", &flag, scopes)?,
            None,
            ORIGIN,
        )?;
        let info = match TokenInfo::of(cx, &token) {
            // It can't reach a Cloud API that wasn't asked for. With no expiry it isn't cached.
            Err(_) if scopes.has_cloud_platform() => return Ok(token),
            info => info?,
        };
        scopes.check_within(&info.scopes, LOGIN)?;
        if scopes.are_narrow() {
            scopes.check_no_broader(&info.scopes, "gcloud's token")?;
        }
        Token::new(token.secret().clone(), info.expires_at, ORIGIN)
    }
}

/// Follows the account and whatever else changes whose token gcloud gives, but not the project.
fn key(cx: &Context, properties: &Properties) -> Key {
    let folder = gcloud::folder(cx).unwrap_or_default();
    let mut key = Key::default().with("gcloud", folder.as_os_str().as_encoded_bytes());
    let stated = properties
        .as_variables()
        .into_iter()
        .filter_map(|(name, value)| {
            Some((
                name.strip_prefix(vars::GCLOUD_PREFIX)?.to_ascii_lowercase(),
                value?,
            ))
        });
    let is = |name: &str, property: &str| name == property.replace('/', "_");
    for (name, value) in stated.collect::<std::collections::BTreeMap<_, _>>() {
        let decides = name == "core_account"
            || name.starts_with("auth_")
            || name.ends_with("_iamcredentials");
        if decides && !is(&name, IMPERSONATE) {
            key = key.with(&name, &value);
        }
        if is(&name, CREDENTIAL_FILE) {
            // Such a file may ask the machine or the job who it is.
            let contents = text::read_file_or_pipe(cx, Path::new(&value)).unwrap_or_default();
            key = key.with("contents", contents).with_machine().with_job(cx);
        }
    }
    key
}

impl Provider for Account {
    fn key(&self) -> Key {
        self.key.clone()
    }

    fn access_key(&self, scopes: &Scopes) -> Key {
        // Under the usual name, a cache from version 0.1.0 holds a token that wasn't narrowed.
        let name = if scopes.is_empty() {
            "scopes"
        } else {
            "narrowed"
        };
        self.key().with(name, scopes.joined())
    }

    fn identity_type(&self) -> IdentityType {
        self.email
            .as_deref()
            .map_or(IdentityType::Federated, IdentityType::of)
    }

    fn email(&self) -> Option<String> {
        self.email.clone()
    }

    fn project(&self, _: &Context) -> Option<String> {
        self.properties.get("core/project")
    }

    /// Its usual token has cloud-platform, and is often in gcloud's own cache.
    fn scopes_for_apis(&self, _: &Scopes) -> Scopes {
        Scopes::default()
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, freshness: Freshness) -> Result<Token> {
        // Google won't describe a federated token, which has cloud-platform.
        let is_federated = self.identity_type() == IdentityType::Federated;
        if scopes.is_empty() || is_federated && scopes.has_cloud_platform() {
            let credential = self.credential(cx, freshness)?;
            return Token::new(credential.access_token, credential.token_expiry, ORIGIN);
        }
        self.narrowed(cx, scopes)
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        if let (Some(audience), IdentityType::ServiceAccount) = (audience, self.identity_type()) {
            let flag = format!("--audiences={audience}");
            return jwt::token(
                self.print(cx, "print-identity-token", &flag, &Scopes::default())?,
                ORIGIN,
            );
        }
        // The ID token in gcloud's cache can be older than its access token.
        let secret = self.credential(cx, Freshness::New)?.id_token;
        let secret =
            secret.ok_or_else(|| identity::no_id_token("gcloud's account has no ID token"))?;
        let audiences = Unverified::read(&secret, ORIGIN)?.list("aud");
        if audience.is_some_and(|wanted| !audiences.iter().any(|given| given == wanted)) {
            return Err(identity::no_id_token(
                "gcloud's ID token is always for gcloud's OAuth client",
            ));
        }
        jwt::token(secret, ORIGIN)
    }
}
