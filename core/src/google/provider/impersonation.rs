//! Impersonates a service account through the IAM Credentials API, with the tokens of any other
//! provider.

use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::cache::Key;
use crate::google::account::{HOUR, Impersonation, ServiceAccount};
use crate::google::cloud_api::send_as;
use crate::google::identity::{self, Identity, IdentityType, ImpersonationLayer, Provider};
use crate::google::scopes::Scopes;
use crate::google::{advice, endpoints, oauth};
use crate::internal::http::{Refusal, Reply, Request};
use crate::{Context, Error, ErrorKind, Freshness, Result, Secret, Token, jwt};

const ACCESS_METHOD: &str = ":generateAccessToken";

/// A service account that `source` impersonates.
#[derive(Clone)]
pub(in crate::google) struct Impersonated {
    source: Identity,
    chain: Impersonation,
    /// The URL of the target's `generateAccessToken` method.
    url: Url,
    /// The same target through another chain of accounts, to use if IAM denies this one.
    fallback: Option<Identity>,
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
    pub(in crate::google) fn new(
        cx: &Context,
        source: Identity,
        chain: Impersonation,
    ) -> Result<Self> {
        let url = endpoints::iam(cx, &format!("{}{ACCESS_METHOD}", chain.target.resource()))?;
        Ok(Self::at(url, source, chain))
    }

    /// Uses the URL from a credential file. The target of `chain` must be the account in that URL.
    pub(super) fn at(url: Url, source: Identity, chain: Impersonation) -> Self {
        Self {
            source,
            chain,
            url,
            fallback: None,
        }
    }

    pub(in crate::google) fn with_fallback(self, fallback: Identity) -> Self {
        Self {
            fallback: Some(fallback),
            ..self
        }
    }

    /// Returns `minted`, unless IAM denied it. Then it calls `mint` on the fallback, or on the
    /// source if that already is the target account and so needs no role.
    fn or_fallback(
        &self,
        cx: &Context,
        minted: Result<Token>,
        mint: impl Fn(&dyn Provider) -> Result<Token>,
    ) -> Result<Token> {
        let denial = match minted {
            Err(error) if error.kind() == ErrorKind::ImpersonationDenied => error,
            // The source may be a key of the target account itself, in a project where the IAM
            // Credentials API is disabled. It can then mint the token without that API.
            Err(error)
                if error.kind() == ErrorKind::Refused
                    && self.source.provider.has_exact_scopes()
                    && self.source_is_target(cx) =>
            {
                return mint(&*self.source.provider);
            }
            other => return other,
        };
        let fallback = self
            .fallback
            .as_ref()
            .or_else(|| self.source_is_target(cx).then_some(&self.source));
        match fallback.map(|identity| mint(&*identity.provider)) {
            Some(Err(error)) if error.kind() == ErrorKind::ImpersonationDenied => Err(denial),
            other => other.unwrap_or(Err(denial)),
        }
    }

    /// Whether the source's own tokens can stand in for the target's. They last an hour, so they
    /// can't if a shorter lifetime was requested.
    fn source_is_target(&self, cx: &Context) -> bool {
        let email = self.source.provider.fetch_email(cx);
        self.chain.lifetime >= HOUR && email.is_some_and(|email| self.chain.target.is(&email))
    }

    fn access_token(&self, cx: &Context, scopes: &Scopes) -> Result<Token> {
        let body = json!({
            "scope": scopes.to_urls(),
            "lifetime": format!("{}s", self.chain.lifetime.as_secs()),
        });
        let reply = self.call(cx, &self.url, body)?;
        let issued: AccessToken = reply.json()?;
        let expiry = issued
            .expire_time
            .and_then(|at| Timestamp::from_second(at.as_second()).ok());
        Token::new(issued.access_token, expiry, reply.origin())
    }

    fn id_token(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        let mut url = self.url.clone();
        url.set_path(&self.url.path().replace(ACCESS_METHOD, ":generateIdToken"));
        let body =
            json!({"audience": identity::required_audience(audience)?, "includeEmail": true});
        let reply = self.call(cx, &url, body)?;
        jwt::token(reply.json::<IdToken>()?.token, reply.origin())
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
        // The source's token needs the cloud-platform scope, whatever scopes the caller asked for.
        let request = Request::json(url.clone(), &body);
        send_as(cx, &self.source, &Scopes::default(), &request)?
            .or_refusal(|refusal| self.explain(&refusal))
    }

    fn explain(&self, refusal: &Refusal) -> Error {
        let target = &self.chain.target;
        if !advice::lacks_permission(refusal) {
            let next_step = advice::for_any_api(refusal).unwrap_or(match refusal.status {
                400 | 404 => "check the account's email, the scopes and the token's lifetime",
                401 => "get new source credentials",
                _ => "show this to whoever administers that account",
            });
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
        let key = key
            .with("chain", self.chain.to_string())
            .with("lifetime", self.chain.lifetime.as_secs().to_le_bytes());
        self.fallback.iter().fold(key, |key, fallback| {
            key.with("detour", fallback.provider.key().to_hex())
        })
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::ServiceAccount
    }

    fn email(&self) -> Option<String> {
        Some(self.chain.target.to_string())
    }

    fn has_exact_scopes(&self) -> bool {
        true
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, freshness: Freshness) -> Result<Token> {
        let scopes = scopes.or_cloud_platform();
        self.or_fallback(cx, self.access_token(cx, &scopes), |fallback| {
            fallback.mint_access(cx, &scopes, freshness)
        })
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        self.or_fallback(cx, self.id_token(cx, audience), |fallback| {
            fallback.mint_id(cx, audience)
        })
    }

    fn as_impersonated(&self) -> Option<&dyn ImpersonationLayer> {
        Some(self)
    }
}

impl ImpersonationLayer for Impersonated {
    fn source(&self) -> &Identity {
        &self.source
    }

    fn chain(&self) -> &Impersonation {
        &self.chain
    }

    fn with_lifetime(&self, lifetime: Duration) -> Identity {
        let lifetime = if lifetime == HOUR {
            HOUR.min(self.chain.lifetime)
        } else {
            lifetime
        };
        Identity::new(Self {
            chain: self.chain.clone().lifetime(lifetime),
            ..self.clone()
        })
    }
}
