//! The mock JWT issuers, and the URLs of their public keys.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::plumbing::clock::now;
use crate::plumbing::key::{Key, random};
use crate::plumbing::{Answer, Issued, Reply, Request};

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
    /// GitLab's `id_tokens`.
    Gitlab,
}

impl Issuer {
    const ALL: [Self; 5] = [
        Self::Google,
        Self::Github,
        Self::Kubernetes,
        Self::Tokens,
        Self::Gitlab,
    ];

    /// Its `iss` claim.
    pub fn name(self) -> &'static str {
        match self {
            Self::Google => "https://accounts.google.com",
            Self::Github => "https://token.actions.githubusercontent.com",
            Self::Kubernetes => "https://kubernetes.default.svc.cluster.local",
            Self::Tokens => "https://tokens.example",
            Self::Gitlab => "https://gitlab.example.com",
        }
    }

    fn jwks_path(self) -> &'static str {
        match self {
            Self::Google => "/jwks/google",
            Self::Github => "/jwks/github",
            Self::Kubernetes => "/jwks/kubernetes",
            Self::Tokens => "/jwks/tokens",
            Self::Gitlab => "/jwks/gitlab",
        }
    }

    /// Where the mocks at `base` serve its public keys.
    pub(crate) fn jwks_url(self, base: &str) -> String {
        // Generating the key is slow, so do it now and not while a client waits for a reply.
        self.key();
        format!("{base}{}", self.jwks_path())
    }

    /// Signs `claims`, adding defaults for `iss`, `jti` and the times. A null claim is left out.
    pub(crate) fn sign(self, issued: &Issued, seconds: i64, claims: Value) -> String {
        let now = now();
        let mut all = json!({
            "iss": self.name(), "jti": random(), "iat": now, "nbf": now - 5, "exp": now + seconds,
        });
        if let (Value::Object(all), Value::Object(claims)) = (&mut all, claims) {
            all.extend(claims);
            all.retain(|_, value| !value.is_null());
        }
        issued.remember(self.key().sign(&all))
    }

    pub(crate) fn key(self) -> &'static Key {
        static GOOGLE: LazyLock<Key> = LazyLock::new(Key::rsa);
        static GITHUB: LazyLock<Key> = LazyLock::new(Key::rsa);
        static KUBERNETES: LazyLock<Key> = LazyLock::new(Key::p256);
        static TOKENS: LazyLock<Key> = LazyLock::new(Key::p256);
        static GITLAB: LazyLock<Key> = LazyLock::new(Key::rsa);
        match self {
            Self::Google => &GOOGLE,
            Self::Github => &GITHUB,
            Self::Kubernetes => &KUBERNETES,
            Self::Tokens => &TOKENS,
            Self::Gitlab => &GITLAB,
        }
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
