//! How the Google mocks issue tokens, and check the ones that callers present.

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use super::scopes::Scopes;
use super::tokens::{Access, Grant, unique_id};
use super::{Google, denial};
use crate::mocks::issuer::Issuer;
use crate::plumbing::{Reply, Request};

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

    /// Returns the caller's principal, if its token has cloud-platform or one of `other_scopes`.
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
