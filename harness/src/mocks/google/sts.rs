//! The Security Token Service: another provider's proof of identity becomes a Google token.

use serde_json::{Value, json};

use super::Google;
use super::oauth;
use super::scopes::Scopes;
use super::tokens::Grant;
use crate::mocks::aws::Aws;
use crate::mocks::issuer::Issuer;
use crate::names;
use crate::plumbing::clock::now;
use crate::plumbing::key::Jwt;
use crate::plumbing::{Answer, Endpoint, Fields, Reply, Request};

pub(crate) const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";
pub(crate) const AWS: &str = "urn:ietf:params:aws:token-type:aws4_request";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";

pub(crate) fn serve(google: &mut Google, aws: &Aws, request: &mut Request) -> Answer {
    let form = request.form()?;
    let reply = match (request.call.path.as_str(), form.required("grant_type")?) {
        ("/v1/token", "urn:ietf:params:oauth:grant-type:token-exchange") => {
            exchange(google, aws, request, &form)?
        }
        ("/v1/oauthtoken", "refresh_token") => {
            oauth::check_client(google, request.basic(), None)?;
            oauth::refresh(google, request, &form)?
        }
        _ => {
            return Err(Reply::oauth_error(
                400,
                "unsupported_grant_type",
                "Invalid value for \"grant_type\".",
            ));
        }
    };
    Ok(Reply::json(200, &reply))
}

fn exchange(
    google: &mut Google,
    aws: &Aws,
    request: &mut Request,
    form: &Fields,
) -> Result<Value, Reply> {
    let invalid = |field| {
        Reply::oauth_error(
            400,
            "invalid_request",
            format!("Invalid value for \"{field}\"."),
        )
    };
    let audience = form.required("audience")?;
    if ![names::WORKLOAD_AUDIENCE, names::WORKFORCE_AUDIENCE].contains(&audience) {
        let why = "The target service indicated by the \"audience\" parameters is invalid.";
        return Err(Reply::oauth_error(400, "invalid_target", why));
    }
    if form.required("requested_token_type")? != ACCESS_TOKEN {
        return Err(invalid("requested_token_type"));
    }
    if let basic @ Some(_) = request.basic() {
        oauth::check_client(google, basic, None)?;
    }
    if let Some(options) = form.get("options") {
        let options: Value = serde_json::from_str(options).map_err(|_| invalid("options"))?;
        request.call.quota_project = options["userProject"].as_str().map(str::to_owned);
    }
    let scopes = Scopes::parse(form.required("scope")?)?;
    let token = form.required("subject_token")?;
    let proven = match form.required("subject_token_type")? {
        JWT | ID_TOKEN => verify_jwt(token, audience),
        AWS if aws.signed(token, audience) => Ok((names::AWS_ROLE.to_owned(), 3599)),
        AWS => Err("The given AWS credential could not be verified."),
        _ => return Err(invalid("subject_token_type")),
    };
    let (subject, seconds) = proven.map_err(|why| Reply::oauth_error(400, "invalid_grant", why))?;
    let seconds = request.behavior.lifetime(Endpoint::Sts, seconds.min(3599));
    let token = google.issue_access(request, Grant::new(&subject, scopes), seconds);
    request.call.caller = Some(subject);
    let mut reply =
        json!({"access_token": token, "issued_token_type": ACCESS_TOKEN, "token_type": "Bearer"});
    if request.behavior.sts_expires_in {
        reply["expires_in"] = seconds.into();
    }
    Ok(reply)
}

/// The subject token's subject and remaining seconds, which limit the federated token's lifetime.
fn verify_jwt(token: &str, provider: &str) -> Result<(String, i64), &'static str> {
    let jwt = Jwt::parse(token).ok_or("Unable to parse the ID Token.")?;
    let issuer = [Issuer::Github, Issuer::Kubernetes]
        .into_iter()
        .find(|i| jwt.text("iss") == Some(i.name()));
    if !issuer
        .ok_or("The issuer in ID Token does not match the expected ones.")?
        .key()
        .signed(&jwt)
    {
        return Err("Unable to verify the ID Token signature.");
    }
    if !jwt.is_for(provider) && !jwt.is_for(&format!("https:{provider}")) {
        return Err("The audience in ID Token does not match the expected audience.");
    }
    let left = jwt
        .time("exp")
        .map(|exp| exp.saturating_sub(now()))
        .filter(|left| *left > 0);
    let subject = jwt
        .text("sub")
        .ok_or("Could not obtain a value for google.subject.")?;
    Ok((
        subject.to_owned(),
        left.ok_or("ID Token is stale to sign-in.")?,
    ))
}
