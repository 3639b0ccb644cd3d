//! The access, refresh and ID tokens that Google has issued.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::scopes::Scopes;
use super::{Google, denial};
use crate::mocks::issuer::Issuer;
use crate::plumbing::{Reply, Request};

#[derive(Default)]
pub(crate) struct Tokens {
    access: HashMap<String, Access>,
    refresh: HashMap<String, Grant>,
    logins: u64,
}

/// Who may do what.
#[derive(Clone)]
pub(crate) struct Grant {
    pub(crate) principal: String,
    pub(crate) scopes: Scopes,
    /// The login that it comes from. Revoking one of its tokens ends them all.
    login: Option<u64>,
}

#[derive(Clone)]
pub(super) struct Access {
    pub(super) grant: Grant,
    pub(super) expires: Timestamp,
}

impl Grant {
    pub(crate) fn new(principal: &str, scopes: Scopes) -> Self {
        Self {
            principal: principal.to_owned(),
            scopes,
            login: None,
        }
    }

    /// What the scopes let a client know of the principal.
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

    /// What an access token is good for, while it works.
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

/// The 21 digits by which Google knows an account.
pub(crate) fn unique_id(principal: &str) -> String {
    let digits = Sha256::digest(principal)
        .into_iter()
        .take(20)
        .map(|byte| char::from(b'0' + byte % 10));
    std::iter::once('1').chain(digits).collect()
}

impl Google {
    pub(super) fn issue_access(
        &mut self,
        request: &mut Request,
        grant: Grant,
        seconds: i64,
    ) -> String {
        request.call.scopes = grant.scopes.to_vec();
        let token = self.issued.secret("ya29.mock-");
        let expires = Timestamp::now() + SignedDuration::from_secs(seconds);
        self.tokens
            .access
            .insert(token.clone(), Access { grant, expires });
        token
    }

    /// Starts a login, and gives its refresh token.
    pub(crate) fn log_in(&mut self, grant: &mut Grant) -> String {
        self.tokens.logins += 1;
        grant.login = Some(self.tokens.logins);
        self.issue_refresh(grant.clone())
    }

    pub(crate) fn reauthenticate(&mut self, principal: &str) -> String {
        let proof = self.issued.secret("mock-rapt-");
        self.proofs.insert(proof.clone(), principal.to_owned());
        proof
    }

    /// Replaces a refresh token with another of the same login.
    pub(super) fn rotate(&mut self, old: &str) -> Option<String> {
        let grant = self.tokens.refresh.remove(old)?;
        Some(self.issue_refresh(grant))
    }

    fn issue_refresh(&mut self, grant: Grant) -> String {
        let token = self.issued.secret("1//mock-");
        self.tokens.refresh.insert(token.clone(), grant);
        token
    }

    pub(super) fn issue_id(&mut self, mut claims: Value, audience: &str, seconds: i64) -> String {
        claims["aud"] = audience.into();
        // Google's ID tokens have neither of these.
        (claims["jti"], claims["nbf"]) = (Value::Null, Value::Null);
        Issuer::Google.sign(&self.issued, seconds, claims)
    }

    pub(super) fn issue_account_id(
        &mut self,
        email: &str,
        show_email: bool,
        audience: &str,
        seconds: i64,
    ) -> String {
        let mut claims = Grant::new(email, Scopes::of(show_email.then_some("email"))).profile();
        claims["azp"] = unique_id(email).into();
        self.issue_id(claims, audience, seconds)
    }

    /// Who calls an API that takes cloud-platform or one of `other_scopes`.
    pub(super) fn authenticate(
        &self,
        request: &mut Request,
        other_scopes: &[&str],
    ) -> Result<String, Reply> {
        let access = request.bearer().and_then(|token| self.tokens.access(token));
        let Some(Access { grant, .. }) = access else {
            let message =
                "Request had invalid authentication credentials. Expected OAuth 2 access token.";
            return Err(Reply::api_error(401, message));
        };
        request.call.caller = Some(grant.principal.clone());
        if !grant.scopes.has_any(&["cloud-platform"]) && !grant.scopes.has_any(other_scopes) {
            return Err(denial::narrow_token());
        }
        denial::check_barrier(request)?;
        Ok(grant.principal.clone())
    }
}
