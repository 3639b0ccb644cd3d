//! Who signs JWTs, and where their public keys are served.

use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};

use crate::key::{Key, random};
use crate::server::{Answer, Reply, Request};
use crate::world::{World, now};
use crate::{Harness, behavior, names};

/// A signer of JWTs. Each has one key, made on first use and shared within the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Issuer {
    /// Google's ID tokens.
    Google,
    /// GitHub Actions' OIDC tokens.
    Github,
    /// A cluster's projected tokens.
    Kubernetes,
    /// Cell tokens that carry their own tenant and scopes.
    Tokens,
}

impl Issuer {
    const ALL: [Self; 4] = [Self::Google, Self::Github, Self::Kubernetes, Self::Tokens];

    /// Its `iss` claim.
    pub fn name(self) -> &'static str {
        match self {
            Self::Google => "https://accounts.google.com",
            Self::Github => "https://token.actions.githubusercontent.com",
            Self::Kubernetes => "https://kubernetes.default.svc.cluster.local",
            Self::Tokens => "https://tokens.example",
        }
    }

    fn jwks_path(self) -> &'static str {
        match self {
            Self::Google => "/jwks/google",
            Self::Github => "/jwks/github",
            Self::Kubernetes => "/jwks/kubernetes",
            Self::Tokens => "/jwks/tokens",
        }
    }

    pub(crate) fn key(self) -> &'static Key {
        static GOOGLE: LazyLock<Key> = LazyLock::new(Key::rsa);
        static GITHUB: LazyLock<Key> = LazyLock::new(Key::rsa);
        static KUBERNETES: LazyLock<Key> = LazyLock::new(Key::p256);
        static TOKENS: LazyLock<Key> = LazyLock::new(Key::p256);
        match self {
            Self::Google => &GOOGLE,
            Self::Github => &GITHUB,
            Self::Kubernetes => &KUBERNETES,
            Self::Tokens => &TOKENS,
        }
    }
}

impl World {
    /// Signs `claims`, over the usual `iss`, `jti` and times. A null claim is left out.
    pub(crate) fn sign(&mut self, issuer: Issuer, seconds: i64, claims: Value) -> String {
        let now = now();
        let mut all = json!({
            "iss": issuer.name(), "jti": random(), "iat": now, "nbf": now - 5, "exp": now + seconds,
        });
        if let (Value::Object(all), Value::Object(claims)) = (&mut all, claims) {
            all.extend(claims);
            all.retain(|_, value| !value.is_null());
        }
        self.remember(issuer.key().sign(&all))
    }
}

pub(crate) fn jwks(request: &Request) -> Answer {
    request.expect("GET")?;
    let issuer = Issuer::ALL
        .into_iter()
        .find(|issuer| issuer.jwks_path() == request.call.path);
    let key = issuer.ok_or_else(Reply::not_found)?.key();
    Ok(Reply::json(200, &json!({"keys": [key.jwk()]})))
}

impl Harness {
    /// Where an issuer's public keys are.
    pub fn jwks_url(&self, issuer: Issuer) -> String {
        // Made now, so that no client's deadline has to cover it.
        issuer.key();
        self.url(issuer.jwks_path())
    }

    /// A JWT with any claims. `iss`, `jti`, `iat`, `nbf` and `exp` (in an hour) are added unless
    /// given, and a null claim is left out.
    pub fn sign(&self, issuer: Issuer, claims: Value) -> String {
        self.world().sign(issuer, 3600, claims)
    }

    /// A cell token from [`Issuer::Tokens`] with verbs, such as `cas:Read`, on one tenant.
    pub fn cell_token(&self, tenant: &str, verbs: &[&str], lifetime: Duration) -> String {
        let scopes: Vec<_> = verbs
            .iter()
            .map(|verb| format!("{verb} tenant:{tenant}"))
            .collect();
        let claims = json!({"sub": "worker", "aud": names::CELL_AUDIENCE, "tenant": tenant, "scopes": scopes});
        self.world()
            .sign(Issuer::Tokens, behavior::seconds(lifetime), claims)
    }
}
