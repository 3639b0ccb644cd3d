//! The token and revocation endpoints.

use serde_json::{Value, json};

use super::Google;
use super::scopes::Scopes;
use super::tokens::Grant;
use super::{assertion, consent};
use crate::names;
use crate::plumbing::behavior::Reauthentication;
use crate::plumbing::{Answer, Endpoint, Fields, Reply, Request};

pub(crate) fn token(google: &mut Google, request: &mut Request) -> Answer {
    let form = request.form()?;
    let reply = match form.required("grant_type")? {
        "urn:ietf:params:oauth:grant-type:jwt-bearer" => assertion::redeem(google, request, &form)?,
        "authorization_code" => {
            check_client(google, request.basic(), Some(&form))?;
            let mut code = consent::redeem(google, &form)?;
            request.call.caller = Some(code.grant.principal.clone());
            let refresh_token = google.log_in(&mut code.grant);
            let mut reply = user_tokens(google, request, code.grant, code.nonce);
            if code.offline {
                reply["refresh_token"] = refresh_token.into();
            }
            reply
        }
        "refresh_token" => {
            check_client(google, request.basic(), Some(&form))?;
            refresh(google, request, &form)?
        }
        _ => {
            return Err(Reply::oauth_error(
                400,
                "unsupported_grant_type",
                "Invalid grant_type.",
            ));
        }
    };
    Ok(Reply::json(200, &reply))
}

/// Checks the client's id and secret, which come by HTTP Basic or else in `form`.
pub(super) fn check_client(
    google: &Google,
    basic: Option<(String, String)>,
    form: Option<&Fields>,
) -> Result<(), Reply> {
    let (id, secret) = match (&basic, form) {
        (Some((id, secret)), _) => (id.as_str(), secret.as_str()),
        (None, Some(form)) => (form.required("client_id")?, form.required("client_secret")?),
        (None, None) => {
            return Err(Reply::oauth_error(
                401,
                "invalid_client",
                "HTTP Basic is required.",
            ));
        }
    };
    if id != names::CLIENT_ID {
        return Err(Reply::oauth_error(
            401,
            "invalid_client",
            "The OAuth client was not found.",
        ));
    }
    if secret != google.client_secret {
        return Err(Reply::oauth_error(401, "invalid_client", "Unauthorized"));
    }
    Ok(())
}

pub(super) fn refresh(
    google: &mut Google,
    request: &mut Request,
    form: &Fields,
) -> Result<Value, Reply> {
    let token = form.required("refresh_token")?;
    // A workforce user's refresh token works only at STS, and a Google account's only at this
    // endpoint.
    let at_sts = request.call.endpoint == Endpoint::Sts;
    let known = |grant: &&Grant| (grant.principal == names::WORKFORCE_USER) == at_sts;
    let Some(mut grant) = google.tokens.refresh(token).filter(known).cloned() else {
        return Err(Reply::oauth_error(
            400,
            "invalid_grant",
            "Token has been expired or revoked.",
        ));
    };
    request.call.caller = Some(grant.principal.clone());
    let proven = form.get("rapt").and_then(|proof| google.proofs.get(proof));
    if let Some(reason) = request.behavior.reauthentication
        && proven != Some(&grant.principal)
    {
        let subtype = match reason {
            Reauthentication::InvalidRapt => "invalid_rapt",
            Reauthentication::RaptRequired => "rapt_required",
        };
        return Err(Reply::json(
            400,
            &json!({
                "error": "invalid_grant",
                "error_description": format!("reauth related error ({subtype})"),
                "error_subtype": subtype,
            }),
        ));
    }
    if let Some(asked) = form.get("scope") {
        let asked = Scopes::parse(asked)?;
        if !asked.within(&grant.scopes) {
            return Err(Reply::oauth_error(400, "invalid_scope", "Bad Request"));
        }
        grant.scopes = asked;
    }
    let mut reply = user_tokens(google, request, grant, None);
    if request.behavior.rotate_refresh_tokens {
        reply["refresh_token"] = google.rotate(token).into();
    }
    Ok(reply)
}

fn user_tokens(
    google: &mut Google,
    request: &mut Request,
    grant: Grant,
    nonce: Option<String>,
) -> Value {
    let seconds = request.behavior.lifetime(request.call.endpoint, 3599);
    let mut reply =
        json!({"token_type": "Bearer", "expires_in": seconds, "scope": grant.scopes.joined()});
    if grant
        .scopes
        .has_any(&["openid", "userinfo.email", "userinfo.profile"])
    {
        let mut claims = grant.profile();
        claims["azp"] = names::CLIENT_ID.into();
        claims["nonce"] = nonce.into();
        reply["id_token"] = google.issue_id(claims, names::CLIENT_ID, seconds).into();
    }
    reply["access_token"] = google.issue_access(request, grant, seconds).into();
    reply
}

pub(crate) fn revoke(google: &mut Google, request: &mut Request) -> Answer {
    request.expect("POST")?;
    request.call.caller = request
        .parameter("token")
        .and_then(|token| google.tokens.revoke(&token));
    match request.call.caller {
        Some(_) => Ok(Reply::json(200, &json!({}))),
        None => Err(Reply::oauth_error(
            400,
            "invalid_token",
            "Token expired or revoked",
        )),
    }
}
