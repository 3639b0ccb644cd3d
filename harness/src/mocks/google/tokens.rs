//! The access, refresh and ID tokens that Google has issued.

use std::collections::HashMap;

use jiff::Timestamp;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::scopes::Scopes;

#[derive(Default)]
pub(crate) struct Tokens {
    pub(super) access: HashMap<String, Access>,
    pub(super) refresh: HashMap<String, Grant>,
    pub(super) logins: u64,
}

/// A principal and the scopes that it was granted.
#[derive(Clone)]
pub(crate) struct Grant {
    pub(crate) principal: String,
    pub(crate) scopes: Scopes,
    /// The login that it comes from. Revoking one of its tokens ends them all.
    pub(super) login: Option<u64>,
}

#[derive(Clone)]
pub(super) struct Access {
    pub(super) grant: Grant,
    pub(super) expires: Timestamp,
}

/// An OAuth authorization code that has not been redeemed yet.
pub(super) struct Code {
    pub(super) grant: Grant,
    pub(super) offline: bool,
    pub(super) nonce: Option<String>,
    pub(super) challenge: String,
    pub(super) redirect_uri: String,
    pub(super) expires: i64,
}

impl Grant {
    pub(crate) fn new(principal: &str, scopes: Scopes) -> Self {
        Self {
            principal: principal.to_owned(),
            scopes,
            login: None,
        }
    }

    /// The claims about the principal that these scopes reveal.
    pub(super) fn profile(&self) -> Value {
        let mut claims = json!({"sub": unique_id(&self.principal)});
        if self.scopes.has_any(&["userinfo.email"]) {
            claims["email"] = self.principal.as_str().into();
            claims["email_verified"] = true.into();
        }
        if let Some((user, domain)) = self
            .principal
            .split_once('@')
            .filter(|_| self.login.is_some())
        {
            claims["hd"] = domain.into();
            if self.scopes.has_any(&["userinfo.profile"]) {
                claims["name"] = format!(
                    "Developer {}",
                    user.trim_start_matches("dev-").to_uppercase()
                )
                .into();
            }
        }
        claims
    }

    pub(super) fn is_login(&self) -> bool {
        self.login.is_some()
    }
}

impl Access {
    /// Rounded up, so that a new token shows its whole life.
    pub(super) fn seconds_left(&self) -> i64 {
        self.expires.duration_since(Timestamp::now()).as_secs() + 1
    }
}

impl Tokens {
    pub(super) fn access(&self, token: &str) -> Option<&Access> {
        self.access
            .get(token)
            .filter(|access| access.expires > Timestamp::now())
    }

    pub(super) fn refresh(&self, token: &str) -> Option<&Grant> {
        self.refresh.get(token)
    }

    /// The grant behind an access token that is still valid.
    pub(crate) fn grant(&self, token: &str) -> Option<&Grant> {
        Some(&self.access(token)?.grant)
    }

    pub(crate) fn refresh_tokens(&self, principal: &str) -> Vec<String> {
        let theirs = self
            .refresh
            .iter()
            .filter(|(_, grant)| grant.principal == principal);
        theirs.map(|(token, _)| token.clone()).collect()
    }

    pub(crate) fn revoke_all(&mut self, principal: &str) {
        self.refresh.retain(|_, grant| grant.principal != principal);
        self.access
            .retain(|_, access| access.grant.principal != principal);
    }

    /// Ends the login that `token` belongs to, and says whose it was.
    pub(super) fn revoke(&mut self, token: &str) -> Option<String> {
        let grant = self
            .refresh(token)
            .or(self.access(token).map(|access| &access.grant))?
            .clone();
        let login = Some(grant.login?);
        self.refresh.retain(|_, grant| grant.login != login);
        self.access.retain(|_, access| access.grant.login != login);
        Some(grant.principal)
    }
}

/// The 21-digit unique id of a Google account.
pub(crate) fn unique_id(principal: &str) -> String {
    let digits = Sha256::digest(principal)
        .into_iter()
        .take(20)
        .map(|byte| char::from(b'0' + byte % 10));
    std::iter::once('1').chain(digits).collect()
}
