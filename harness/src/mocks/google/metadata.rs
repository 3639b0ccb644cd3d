//! The metadata server of a VM.

use serde_json::json;

use super::Google;
use super::scopes::{CLOUD_PLATFORM, Scopes};
use super::tokens::Grant;
use crate::names;
use crate::plumbing::{Answer, Endpoint, Reply, Request};

pub(crate) fn serve(google: &mut Google, request: &mut Request) -> Answer {
    let reply = route(google, request).unwrap_or_else(|refusal| refusal);
    let is_token = request.call.endpoint == Endpoint::MetadataToken;
    Ok(match is_token && !request.behavior.flavored_tokens {
        true => reply,
        false => reply.header("metadata-flavor", "Google"),
    })
}

fn route(google: &mut Google, request: &mut Request) -> Answer {
    request.expect("GET")?;
    if request.call.path == "/" {
        return Ok(Reply::text(200, "computeMetadata/\n"));
    }
    if request.header("metadata-flavor") != Some("Google")
        || request.header("x-forwarded-for").is_some()
    {
        return Err(Reply::text(
            403,
            "The request lacks Metadata-Flavor: Google, or came through a proxy.",
        ));
    }
    request.call.caller = Some(names::VM.to_owned());
    let segments = request.segments();
    let segments: Vec<_> = segments.iter().skip(1).map(String::as_str).collect();
    match segments.as_slice() {
        ["v1", "project", "project-id"] => Ok(Reply::text(200, names::PROJECT)),
        ["v1", "project", "numeric-project-id"] => Ok(Reply::text(200, "1234")),
        ["v1", "instance", "service-accounts", ""] => {
            Ok(Reply::text(200, format!("default/\n{}/\n", names::VM)))
        }
        [
            "v1",
            "instance",
            "service-accounts",
            "default" | names::VM,
            entry,
        ] => account(google, request, entry),
        _ => Err(Reply::not_found()),
    }
}

fn account(google: &mut Google, request: &mut Request, entry: &str) -> Answer {
    let seconds = request.behavior.lifetime(Endpoint::MetadataToken, 3599);
    let fixed = request.behavior.vm_scopes.clone();
    let fixed = fixed.map(|names| Scopes::of(names.iter().map(String::as_str)));
    let usual = fixed
        .clone()
        .unwrap_or_else(|| Scopes::of([CLOUD_PLATFORM]));
    match entry {
        "" => Ok(Reply::json(
            200,
            &json!({"aliases": ["default"], "email": names::VM, "scopes": usual.to_vec()}),
        )),
        "email" => Ok(Reply::text(200, names::VM)),
        "scopes" => Ok(Reply::text(200, usual.to_vec().join("\n") + "\n")),
        "token" => {
            let asked = request.query.get("scopes");
            let asked = asked.map(|list| Scopes::of(list.split(',')));
            token(google, request, fixed.or(asked).unwrap_or(usual), seconds)
        }
        "identity" => {
            let audience = request.query.get("audience");
            let audience = audience
                .ok_or_else(|| Reply::text(400, "non-empty audience parameter required"))?;
            request.call.target = Some(audience.to_owned());
            let full = request.query.get("format") == Some("full");
            Ok(Reply::text(
                200,
                google.issue_account_id(names::VM, full, audience, seconds),
            ))
        }
        _ => Err(Reply::not_found()),
    }
}

/// Returns the same token until it is close to expiry, as the real server does.
fn token(google: &mut Google, request: &mut Request, scopes: Scopes, seconds: i64) -> Answer {
    if !scopes.are_valid() {
        return Err(Reply::text(400, "invalid scopes"));
    }
    request.call.scopes = scopes.to_vec();
    let cached = google
        .vm_tokens
        .get(&scopes)
        .filter(|(_, life)| *life == seconds);
    let cached = cached
        .and_then(|(token, _)| Some((token.clone(), google.tokens.access(token)?.seconds_left())));
    let (token, left) = cached
        .filter(|(_, left)| *left >= (seconds / 2).min(60))
        .unwrap_or_else(|| {
            let token =
                google.issue_access(request, Grant::new(names::VM, scopes.clone()), seconds);
            google.vm_tokens.insert(scopes, (token.clone(), seconds));
            (token, seconds)
        });
    Ok(Reply::json(
        200,
        &json!({"access_token": token, "expires_in": left, "token_type": "Bearer"}),
    ))
}
