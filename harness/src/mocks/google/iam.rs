//! The IAM Credentials API, which issues tokens for impersonated service accounts.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::Google;
use super::accounts::invalid_argument;
use super::scopes::Scopes;
use super::tokens::Grant;
use crate::plumbing::clock::{now, rfc3339};
use crate::plumbing::{Answer, Endpoint, Reply, Request};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AccessTokenBody {
    scope: Vec<String>,
    lifetime: Option<String>,
    delegates: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct IdTokenBody {
    audience: String,
    include_email: Option<bool>,
    delegates: Option<Vec<String>>,
}

pub(crate) fn serve(google: &mut Google, request: &mut Request) -> Answer {
    request.expect("POST")?;
    let segments = request.segments();
    let [_, _, project, _, last] = segments.as_slice() else {
        return Err(Reply::not_found());
    };
    let (target, method) = last.rsplit_once(':').ok_or_else(Reply::not_found)?;
    request.call.target = Some(target.to_owned());
    let caller = google.authenticate(request, &["iam"])?;
    if project != "-" {
        return Err(invalid_argument());
    }
    let reply = match method {
        "generateAccessToken" => {
            let body: AccessTokenBody = parse(request)?;
            let scopes = Scopes::of(body.scope.iter().map(String::as_str));
            let asked = body
                .lifetime
                .as_deref()
                .unwrap_or("3600s")
                .strip_suffix('s');
            let asked = asked
                .and_then(|s| s.parse().ok())
                .filter(|s| (1..=43_200).contains(s));
            let asked = asked
                .filter(|_| scopes.are_valid())
                .ok_or_else(invalid_argument)?;
            google
                .accounts
                .check(&caller, body.delegates, target, "getAccessToken")?;
            if asked > 3600 && !request.behavior.extended_lifetimes {
                return Err(Reply::api_error(
                    400,
                    "A lifetime over 3600s needs constraints/iam.allowServiceAccountCredentialLifetimeExtension.",
                ));
            }
            let seconds = request.behavior.lifetime(Endpoint::Iam, asked);
            let expiry = rfc3339(now() + seconds);
            let token = google.issue_access(request, Grant::new(target, scopes), seconds);
            json!({"accessToken": token, "expireTime": expiry})
        }
        "generateIdToken" => {
            let body: IdTokenBody = parse(request)?;
            google
                .accounts
                .check(&caller, body.delegates, target, "getOpenIdToken")?;
            let seconds = request.behavior.lifetime(Endpoint::Iam, 3600);
            json!({"token": google.issue_account_id(target, body.include_email == Some(true), &body.audience, seconds)})
        }
        _ => return Err(Reply::not_found()),
    };
    Ok(Reply::json(200, &reply))
}

fn parse<T: DeserializeOwned>(request: &Request) -> Result<T, Reply> {
    serde_json::from_slice(&request.body)
        .map_err(|error| Reply::api_error(400, format!("Invalid JSON payload received: {error}")))
}
