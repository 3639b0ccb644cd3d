//! gcloud's active account. gcloud is run only to mint.

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;

use super::GcloudConfig;
use crate::cache::Key;
use crate::google::oauth;
use crate::google::provider::{self, IdentityType, Provider};
use crate::google::scopes::Scopes;
use crate::internal::{lenient, parse};
use crate::jwt::{self, Unverified};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, program};

const LOGIN: &str = "gcloud auth login";
const ORIGIN: &str = "the output of `gcloud config config-helper`";

pub(in crate::google) struct Gcloud {
    pub(in crate::google) config: GcloudConfig,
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

impl Gcloud {
    pub(in crate::google) fn find(cx: &Context) -> Result<Option<Self>> {
        let usable =
            |c: &GcloudConfig| c.get("core_account").is_some() || c.has_credential_override();
        Ok(GcloudConfig::load(cx)?
            .filter(usable)
            .map(|config| Self { config }))
    }

    fn account(&self) -> Option<&str> {
        self.config
            .get("core_account")
            .filter(|_| !self.config.has_credential_override())
    }

    fn run(&self, cx: &Context, freshness: Freshness) -> Result<Credential> {
        let words = [
            "gcloud",
            "config",
            "config-helper",
            "--format=json",
            "--quiet",
        ];
        let mut command = program::command(cx, &words.map(String::from));
        // To gcloud an empty variable clears a property, which the cache key wouldn't show.
        for (name, _) in cx
            .vars()
            .filter(|(_, value)| value.to_string_lossy().trim().is_empty())
        {
            command.env_remove(name);
        }
        // gcloud has a cache of its own, and takes a minimum of up to an hour.
        command.arg(match freshness {
            Freshness::ValidFor(margin) if margin.as_secs() < 3600 => {
                format!("--min-expiry={}s", margin.as_secs() + 1)
            }
            _ => "--force-auth-refresh".to_owned(),
        });
        // The token must be of the account in the cache key, even if the user has just switched.
        command.args(self.account().map(|account| format!("--account={account}")));
        let output = program::run(cx, command, Duration::from_secs(60))?;
        if !output.status.success() {
            return Err(explain(&output.stderr));
        }
        Ok(parse::json::<Printed>(output.stdout.expose(), ORIGIN)?.credential)
    }
}

fn explain(stderr: &str) -> Error {
    let says = |words: &[&str]| words.iter().any(|words| stderr.contains(words));
    let message = stderr
        .lines()
        .find_map(|line| line.strip_prefix("ERROR: "))
        .unwrap_or("it gave no reason");
    let message = message.trim_start_matches("(gcloud.config.config-helper) ");
    if says(&["Reauthentication", "invalid_rapt", "rapt_required"]) {
        oauth::reauthentication_needed(LOGIN)
    } else if says(&["invalid_grant"]) {
        oauth::expired("gcloud can't refresh its login", LOGIN)
    } else if says(&["have any valid credentials", "have an active account"]) {
        let cause = "not authenticated: gcloud has no credentials for its active account";
        Error::new(ErrorKind::NotAuthenticated, cause, format!("run `{LOGIN}`"))
    } else {
        let cause = format!(
            "gcloud failed: {}",
            message.chars().take(300).collect::<String>()
        );
        Error::new(
            ErrorKind::Refused,
            cause,
            "run `gcloud auth print-access-token` to see more",
        )
    }
}

impl Provider for Gcloud {
    fn key(&self) -> Key {
        self.config.key()
    }

    fn identity_type(&self) -> IdentityType {
        match self.email() {
            Some(email) if email.starts_with("principal") => IdentityType::Federated,
            Some(email) if !email.ends_with(".gserviceaccount.com") => IdentityType::User,
            _ => IdentityType::ServiceAccount,
        }
    }

    fn email(&self) -> Option<String> {
        let impersonated = self.config.get("auth_impersonate_service_account");
        impersonated
            .and_then(|chain| chain.rsplit(',').next())
            .or(self.account())
            .map(str::to_owned)
    }

    fn project(&self, _: &Context) -> Option<String> {
        self.config.get("core_project").map(str::to_owned)
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, freshness: Freshness) -> Result<Token> {
        let credential = self.run(cx, freshness)?;
        let token = Token::new(credential.access_token, credential.token_expiry, ORIGIN)?;
        // gcloud's scopes can't be chosen, and always include cloud-platform.
        if scopes.or_cloud_platform() != Scopes::cloud_platform() {
            scopes.check_within(&oauth::granted_scopes(cx, &token)?, "gcp-auth login")?;
        }
        Ok(token)
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        // The ID token in gcloud's cache can be older than its access token.
        let secret = self.run(cx, Freshness::New)?.id_token;
        let secret =
            secret.ok_or_else(|| provider::no_id_token("gcloud's account has no ID token"))?;
        let audiences = Unverified::read(&secret, ORIGIN)?.list("aud");
        if audience.is_some_and(|wanted| !audiences.iter().any(|given| given == wanted)) {
            return Err(provider::no_id_token(
                "gcloud's ID token is always for gcloud's OAuth client",
            ));
        }
        jwt::token(secret, ORIGIN)
    }
}
