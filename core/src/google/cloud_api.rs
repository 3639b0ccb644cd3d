//! Calls a Google Cloud API as an identity.

use super::identity::Identity;
use super::scopes::Scopes;
use crate::internal::http::{self, Reply, Request};
use crate::{Context, Freshness, Result, Token, gcloud};

/// Sends `request` with an access token of `identity`. It reuses the token for `scopes` if that is
/// valid for Cloud APIs.
pub(super) fn send_as(
    cx: &Context,
    identity: &Identity,
    scopes: &Scopes,
    request: &Request,
) -> Result<Reply> {
    let scopes = identity.provider.scopes_for_apis(scopes);
    let send = |token: Token| {
        let mut request = request
            .clone()
            .bearer(token.secret())
            .network_defaults(gcloud::network);
        if let Some(project) = &identity.quota_project {
            request = request.header("x-goog-user-project", project);
        }
        http::send(cx, &request)
    };
    match send(identity.access_token_or_fallback(cx, &scopes, Freshness::MOMENTARY)?)? {
        // The cached token may have been revoked. Minting a new one either works or gives the
        // reason.
        reply if reply.status() == 401 => {
            send(identity.access_token(cx, &scopes, Freshness::New)?)
        }
        reply => Ok(reply),
    }
}
