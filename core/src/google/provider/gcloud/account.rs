//! Gets tokens by running gcloud, for credentials in gcloud's own store. gcloud runs only on a
//! cache miss.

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

/// The account that gcloud is logged in to.
pub(super) struct Account {
    /// The account. It is `None` when gcloud uses a credential file instead.
    email: Option<String>,
    properties: Properties,
    key: Key,
}

/// The output of `gcloud config config-helper`.
#[derive(Deserialize)]
struct ConfigHelperOutput {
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

    /// Adds `subject` to the cache key, so that cached tokens aren't used after it changes.
    pub(super) fn keyed_by(mut self, subject: &Key) -> Self {
        self.key = self.key.with("subject", subject.to_hex());
        self
    }

    /// Runs gcloud with the account and the configuration that the cache key was made from, even if
    /// the user has switched since. gcloud's impersonation is turned off, because this crate does
    /// the impersonation itself.
    fn run(&self, cx: &Context, words: &[&str], scopes: &Scopes) -> Result<Secret> {
        let mut command = program::command(cx, &["gcloud".to_owned()]);
        command.args(words).arg("--quiet");
        command.args(self.email.iter().map(|email| format!("--account={email}")));
        command.env(vars::GCLOUD_CONFIG_NAME, &self.properties.name);
        let as_variables = self.properties.as_variables();
        // Pass an empty variable on only if it clears a stored property. Others count as unset
        // here, and can make gcloud fail.
        let names = cx.vars().filter_map(|(name, _)| name.to_str());
        for name in names.filter(|name| cx.var(name).is_none()) {
            match as_variables.contains_key(name) {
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
        // gcloud has its own cache. `--min-expiry` accepts at most an hour.
        let fresh = match freshness {
            Freshness::ValidFor(margin) if margin.as_secs() < 3600 => {
                format!("--min-expiry={}s", margin.as_secs() + 1)
            }
            _ => "--force-auth-refresh".to_owned(),
        };
        let words = ["config", "config-helper", "--format=json", &fresh];
        let printed = self.run(cx, &words, &Scopes::default())?;
        Ok(parse::json::<ConfigHelperOutput>(printed.expose(), ORIGIN)?.credential)
    }

    fn print(&self, cx: &Context, what: &str, flag: &str, scopes: &Scopes) -> Result<Secret> {
        let printed = self.run(cx, &["auth", what, flag], scopes)?;
        Ok(Secret::new(printed.expose().trim()))
    }

    /// Gets a token for `scopes`. gcloud reports neither the token's expiry nor its actual scopes,
    /// so they are read from Google's `tokeninfo` endpoint.
    fn narrowed(&self, cx: &Context, scopes: &Scopes) -> Result<Token> {
        let flag = format!("--scopes={}", scopes.to_urls().join(","));
        let token = Token::new(
            self.print(cx, "print-access-token", &flag, scopes)?,
            None,
            ORIGIN,
        )?;
        let info = match TokenInfo::of(cx, &token) {
            // cloud-platform was requested, so the token can't be too broad. Without an expiry it
            // isn't cached.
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

/// The cache key: the account, and every property that changes whose token gcloud gives. The
/// project isn't one.
fn key(cx: &Context, properties: &Properties) -> Key {
    let folder = gcloud::folder(cx).unwrap_or_default();
    let mut key = Key::default().with("gcloud", folder.as_os_str().as_encoded_bytes());
    let as_variables = properties
        .as_variables()
        .into_iter()
        .filter_map(|(name, value)| {
            Some((
                name.strip_prefix(vars::GCLOUD_PREFIX)?.to_ascii_lowercase(),
                value?,
            ))
        });
    let is = |name: &str, property: &str| name == property.replace('/', "_");
    for (name, value) in as_variables.collect::<std::collections::BTreeMap<_, _>>() {
        let decides = name == "core_account"
            || name.starts_with("auth_")
            || name.ends_with("_iamcredentials");
        if decides && !is(&name, IMPERSONATE) {
            key = key.with(&name, &value);
        }
        if is(&name, CREDENTIAL_FILE) {
            // The identity in such a file may depend on the machine or the CI job.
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
        // Scoped tokens have their own key, because an earlier release cached a token with all of
        // gcloud's scopes under the usual one.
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

    /// gcloud's default token has cloud-platform, and is often in gcloud's own cache.
    fn scopes_for_apis(&self, _: &Scopes) -> Scopes {
        Scopes::default()
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, freshness: Freshness) -> Result<Token> {
        // A federated token always has cloud-platform, and Google's `tokeninfo` won't describe it.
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
