//! Calls a Google Cloud API as an identity.

use super::identity::Identity;
use super::scopes::Scopes;
use crate::internal::http::{self, Reply, Request};
use crate::{Context, Freshness, Result, Token, gcloud};

/// Sends `request` to a Cloud API with a token of `identity`: the one with `scopes`, if that will do.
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
    match send(identity.access_token_or_live(cx, &scopes, Freshness::MOMENTARY)?)? {
        // A cached token may have been revoked. Minting again either works or tells why not.
        reply if reply.status() == 401 => {
            send(identity.access_token(cx, &scopes, Freshness::New)?)
        }
        reply => Ok(reply),
    }
}
