//! Acting as a service account through IAM Credentials: a provider that wraps any other.

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::provider::{self, Identity, IdentityType, Provider};
use super::scopes::Scopes;
use super::{Impersonation, ServiceAccount, endpoints, oauth};
use crate::cache::Key;
use crate::internal::http::{self, Refusal, Reply, Request};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, jwt};

const ACCESS_METHOD: &str = ":generateAccessToken";

pub(super) struct Impersonated {
    pub(super) source: Identity,
    pub(super) chain: Impersonation,
    /// The target's `generateAccessToken`.
    url: Url,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AccessToken {
    access_token: Secret,
    expire_time: Option<Timestamp>,
}

#[derive(Deserialize)]
struct IdToken {
    token: Secret,
}

impl Impersonated {
    pub(super) fn new(cx: &Context, source: Identity, chain: Impersonation) -> Result<Self> {
        let url = endpoints::iam(cx, &format!("{}{ACCESS_METHOD}", chain.target.resource()))?;
        Ok(Self { source, chain, url })
    }

    /// For a credential file, which gives the URL. `chain` must be for [`target_of`] that URL.
    pub(super) fn at(url: Url, source: Identity, chain: Impersonation) -> Self {
        Self { source, chain, url }
    }

    fn call(&self, cx: &Context, url: &Url, mut body: Value) -> Result<Reply> {
        if !self.chain.delegates.is_empty() {
            body["delegates"] = self
                .chain
                .delegates
                .iter()
                .map(ServiceAccount::resource)
                .collect();
        }
        // IAM wants cloud-platform from the source, whatever the caller asked for.
        let request = Request::json(url.clone(), &body);
        send_as(cx, &self.source, &Scopes::cloud_platform(), &request)?
            .or_refusal(|refusal| self.explain(&refusal))
    }

    fn explain(&self, refusal: &Refusal) -> Error {
        let target = &self.chain.target;
        // A 403 also comes for a disabled API or quota project, where granting the role won't help.
        let other_cause = [
            "has not been used",
            "is disabled",
            "quota project",
            "serviceusage",
        ]
        .iter()
        .any(|words| refusal.message.contains(words));
        if refusal.status != 403 || other_cause {
            let next_step = "check the account's email and the token's lifetime, and that the IAM Credentials API is enabled";
            return oauth::refused(&format!("to impersonate {target}"), refusal, next_step);
        }
        let caller = self
            .source
            .provider
            .email()
            .unwrap_or_else(|| "your account".to_owned());
        let on = match self.chain.delegates.as_slice() {
            [] => "it".to_owned(),
            _ => format!("each step of {}", self.chain.chain().join(" -> ")),
        };
        Error::new(
            ErrorKind::ImpersonationDenied,
            format!("impersonation denied: {caller} may not act as {target}"),
            format!("ask for roles/iam.serviceAccountTokenCreator on {on}"),
        )
    }
}

/// Sends `request` to a Google API with a token of `identity`.
pub(super) fn send_as(
    cx: &Context,
    identity: &Identity,
    scopes: &Scopes,
    request: &Request,
) -> Result<Reply> {
    let send = |freshness| {
        let token = identity.access_token(cx, scopes, freshness)?;
        let mut request = request.clone().bearer(token.secret()).for_google();
        if let Some(project) = &identity.quota_project {
            request = request.header("x-goog-user-project", project);
        }
        http::send(cx, &request)
    };
    match send(Freshness::MOMENTARY)? {
        // A cached token may have been revoked. Minting again either works or tells why not.
        reply if reply.status() == 401 => send(Freshness::New),
        reply => Ok(reply),
    }
}

/// The account in a credential file's `service_account_impersonation_url`.
pub(super) fn target_of(url: &Url) -> Option<ServiceAccount> {
    let (_, name) = url.path().strip_suffix(ACCESS_METHOD)?.rsplit_once('/')?;
    name.replace("%40", "@").parse().ok()
}

impl Provider for Impersonated {
    fn key(&self) -> Key {
        let key = self
            .source
            .provider
            .key()
            .with("impersonate", self.url.as_str());
        key.with("chain", self.chain.to_string())
            .with("lifetime", self.chain.lifetime.as_secs().to_le_bytes())
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::ServiceAccount
    }

    fn email(&self) -> Option<String> {
        Some(self.chain.target.to_string())
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        let body = json!({
            "scope": scopes.or_cloud_platform().to_urls(),
            "lifetime": format!("{}s", self.chain.lifetime.as_secs()),
        });
        let reply = self.call(cx, &self.url, body)?;
        let issued: AccessToken = reply.json()?;
        let expiry = issued
            .expire_time
            .and_then(|at| Timestamp::from_second(at.as_second()).ok());
        Token::new(issued.access_token, expiry, reply.origin())
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        let mut url = self.url.clone();
        url.set_path(&self.url.path().replace(ACCESS_METHOD, ":generateIdToken"));
        let body = json!({"audience": provider::required(audience)?, "includeEmail": true});
        let reply = self.call(cx, &url, body)?;
        jwt::token(reply.json::<IdToken>()?.token, reply.origin())
    }

    fn as_impersonated(&self) -> Option<&Impersonated> {
        Some(self)
    }
}
