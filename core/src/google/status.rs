//! A report on the credentials in use.

use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use super::token_info::TokenInfo;
use super::{Claims, Credentials, Flow, IdentityType, Storage};
use crate::{Result, vars};

/// The timeout for asking Google about a token's scopes. A VM may have tokens but no route to
/// Google.
const TOKEN_INFO_TIMEOUT: Duration = Duration::from_secs(10);

/// What `gcp-auth status` shows. It holds no secret.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The flow in use.
    pub flow: Flow,
    /// Why that flow was chosen.
    pub reason: String,
    /// The type of the identity before any impersonation.
    pub identity_type: IdentityType,
    /// Who that identity is.
    pub claims: Claims,
    /// The accounts that are impersonated, with the target last.
    pub impersonating: Vec<String>,
    /// The access token's scopes. Empty when Google didn't say.
    pub scopes: Vec<String>,
    /// The default project.
    pub project: Option<String>,
    /// The project that is billed for API calls.
    pub quota_project: Option<String>,
    /// When the access token expires.
    pub expires_at: Option<Timestamp>,
    /// Where the refresh token is, for a browser login.
    pub storage: Option<Storage>,
}

impl Credentials {
    /// Describes the credentials. It gets a token, so it fails when they don't work.
    pub fn status(&self) -> Result<Status> {
        let cx = &self.cx;
        let token = self.token()?;
        let root = self.identity.root();
        let scopes = match self.identity.provider.has_exact_scopes() {
            true => self.scopes.or_cloud_platform(),
            false => TokenInfo::of(&cx.with_deadline(TOKEN_INFO_TIMEOUT), &token)
                .map(|info| info.scopes)
                .unwrap_or_default(),
        };
        let claims = Claims::of(cx, root);
        // A token that was supplied as it is may be a user's or a service account's. Only its email
        // tells which.
        let identity_type = match (root.provider.identity_type(), &claims.email) {
            (IdentityType::ServiceAccount, Some(email)) if root.provider.email().is_none() => {
                IdentityType::of(email)
            }
            (known, _) => known,
        };
        let project = self.project.clone().or_else(|| cx.var(vars::PROJECT));
        Ok(Status {
            flow: self.flow,
            reason: self.reason.clone(),
            identity_type,
            claims,
            impersonating: self.identity.chain(),
            scopes: scopes.to_vec(),
            project: project.or_else(|| root.provider.project(cx)),
            quota_project: self.identity.quota_project.clone(),
            expires_at: token.expires_at(),
            storage: self.storage.clone(),
        })
    }
}
