//! A service account's signed assertion, redeemed for an access token or an ID token.

use std::sync::LazyLock;

use serde_json::{Value, json};

use super::Google;
use super::scopes::Scopes;
use super::tokens::Grant;
use crate::plumbing::clock::now;
use crate::plumbing::key::{Jwt, Key};
use crate::plumbing::{Endpoint, Fields, Reply, Request};

/// All accounts share this RSA key, since keys are slow to generate. The key id identifies the
/// account.
pub(crate) static ACCOUNT_KEY: LazyLock<Key> = LazyLock::new(Key::rsa);

/// The audience that Python's google-auth puts in an assertion, wherever it sends it. Go's client
/// uses the key file's `token_uri` instead, so the mock also accepts its own token URL. Any other
/// URL is refused, as that of a private endpoint would be.
const GOOGLE_AUDIENCE: &str = "https://oauth2.googleapis.com/token";
const CLOCK_SKEW: i64 = 300;

pub(super) fn redeem(
    google: &mut Google,
    request: &mut Request,
    form: &Fields,
) -> Result<Value, Reply> {
    let invalid = |why| Reply::oauth_error(400, "invalid_grant", why);
    let jwt = Jwt::parse(form.required("assertion")?);
    let jwt = jwt.ok_or_else(|| Reply::oauth_error(400, "invalid_request", "Bad Request"))?;
    let email = jwt
        .text("iss")
        .filter(|email| google.accounts.exists(email));
    let email = email.ok_or_else(|| invalid("Invalid grant: account not found"))?;
    let key_owner = jwt.header["kid"]
        .as_str()
        .and_then(|id| google.key_ids.get(id));
    if key_owner.is_none_or(|owner| owner != email) || !ACCOUNT_KEY.signed(&jwt) {
        return Err(invalid("Invalid JWT Signature."));
    }
    request.call.caller = Some(email.to_owned());
    if !jwt.is_for(GOOGLE_AUDIENCE) && !jwt.is_for(&format!("{}/token", google.base)) {
        return Err(invalid("Invalid JWT: Failed audience check."));
    }
    let timely = |(iat, exp): (i64, i64)| {
        iat <= now() + CLOCK_SKEW && exp > now() && exp.saturating_sub(iat) <= 3600
    };
    if !jwt.time("iat").zip(jwt.time("exp")).is_some_and(timely) {
        return Err(invalid(
            "Invalid JWT: Token must be a short-lived token (60 minutes) and in a reasonable timeframe.",
        ));
    }
    if jwt.text("sub").is_some_and(|subject| subject != email) {
        return Err(Reply::oauth_error(
            401,
            "unauthorized_client",
            "Client is unauthorized to act for this subject.",
        ));
    }
    let seconds = request.behavior.lifetime(Endpoint::Token, 3599);
    match (jwt.text("scope"), jwt.text("target_audience")) {
        (Some(scopes), None) => {
            let token =
                google.issue_access(request, Grant::new(email, Scopes::parse(scopes)?), seconds);
            Ok(json!({"access_token": token, "expires_in": seconds, "token_type": "Bearer"}))
        }
        (None, Some(audience)) => {
            request.call.target = Some(audience.to_owned());
            Ok(json!({"id_token": google.issue_account_id(email, true, audience, seconds)}))
        }
        _ => Err(Reply::oauth_error(
            400,
            "invalid_scope",
            "Invalid OAuth scope or ID token audience provided.",
        )),
    }
}
