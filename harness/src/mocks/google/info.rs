//! The tokeninfo and userinfo endpoints, which describe an access token and its owner.

use serde_json::json;

use super::Google;
use super::tokens::unique_id;
use crate::names;
use crate::plumbing::{Answer, Reply, Request};

pub(crate) fn tokeninfo(google: &Google, request: &mut Request) -> Answer {
    let token = request
        .parameter("access_token")
        .or(request.bearer().map(str::to_owned));
    let access = token.and_then(|token| google.tokens.access(&token));
    // tokeninfo doesn't know federated tokens, which STS issues.
    let access = access.filter(|access| access.grant.principal.contains('@'));
    let access = access.ok_or_else(|| Reply::oauth_error(400, "invalid_token", "Invalid Value"))?;
    let grant = &access.grant;
    request.call.caller = Some(grant.principal.clone());
    let client = if grant.is_login() {
        names::CLIENT_ID.to_owned()
    } else {
        unique_id(&grant.principal)
    };
    // Unlike other endpoints, tokeninfo returns numbers and booleans as strings.
    let mut info = json!({
        "azp": client,
        "aud": client,
        "sub": unique_id(&grant.principal),
        "scope": grant.scopes.joined(),
        "exp": access.expires.as_second().to_string(),
        "expires_in": access.seconds_left().to_string(),
    });
    if grant.scopes.has_any(&["userinfo.email"]) {
        info["email"] = grant.principal.as_str().into();
        info["email_verified"] = "true".into();
    }
    Ok(Reply::json(200, &info))
}

pub(crate) fn userinfo(google: &Google, request: &mut Request) -> Answer {
    let access = request
        .bearer()
        .and_then(|token| google.tokens.access(token));
    let grant = access.map(|access| &access.grant);
    let grant = grant.filter(|grant| {
        grant
            .scopes
            .has_any(&["openid", "userinfo.email", "userinfo.profile"])
    });
    let grant =
        grant.ok_or_else(|| Reply::oauth_error(401, "invalid_request", "Invalid Credentials"))?;
    request.call.caller = Some(grant.principal.clone());
    Ok(Reply::json(200, &grant.profile()))
}
