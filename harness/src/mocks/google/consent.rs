//! The consent page, and the codes that it hands out.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};
use url::Url;

use super::Google;
use super::scopes::Scopes;
use super::tokens::{Code, Grant};
use crate::names;
use crate::plumbing::behavior::Consent;
use crate::plumbing::clock::now;
use crate::plumbing::{Answer, Fields, Reply, Request};

/// Answers the consent page as the configured user would, and redirects to the client.
pub(crate) fn authorize(google: &mut Google, request: &mut Request) -> Answer {
    let invalid = |why| Reply::oauth_error(400, "invalid_request", why);
    request.expect("GET")?;
    let query = &request.query;
    if query.required("client_id")? != names::CLIENT_ID {
        return Err(Reply::oauth_error(
            401,
            "invalid_client",
            "The OAuth client was not found.",
        ));
    }
    let redirect_uri = query.required("redirect_uri")?;
    let is_local = |url: &Url| {
        url.scheme() == "http"
            && matches!(url.host_str(), Some("127.0.0.1" | "localhost" | "[::1]"))
    };
    let Some(mut back) = Url::parse(redirect_uri).ok().filter(is_local) else {
        return Err(Reply::oauth_error(
            400,
            "redirect_uri_mismatch",
            "A desktop client redirects to loopback.",
        ));
    };
    if query.required("response_type")? != "code" {
        return Err(invalid("response_type must be code."));
    }
    let challenge = query.required("code_challenge")?;
    if query.required("code_challenge_method")? != "S256" || challenge.len() != 43 {
        return Err(invalid("The code challenge must be S256, without padding."));
    }
    let asked = Scopes::parse(query.required("scope")?)?;
    back.query_pairs_mut()
        .append_pair("state", query.required("state")?);

    let user = request.behavior.browser_user.clone();
    let granted = match &request.behavior.consent {
        Consent::Grant => asked,
        Consent::GrantOnly(ticked) => {
            asked.shared_with(&Scopes::of(ticked.iter().map(String::as_str)))
        }
        Consent::Decline => Scopes::default(),
    };
    if granted == Scopes::default() {
        back.query_pairs_mut().append_pair("error", "access_denied");
    } else {
        let code = google.issued.secret("4/mock-");
        back.query_pairs_mut()
            .append_pair("code", &code)
            .append_pair("scope", &granted.joined());
        request.call.scopes = granted.to_vec();
        let pending = Code {
            grant: Grant::new(&user, granted),
            offline: query.get("access_type") == Some("offline"),
            nonce: query.get("nonce").map(str::to_owned),
            challenge: challenge.to_owned(),
            redirect_uri: redirect_uri.to_owned(),
            expires: now() + 600,
        };
        google.codes.insert(code, pending);
    }
    request.call.caller = Some(user);
    Ok(Reply::text(302, "").header("location", back))
}

/// Redeems an authorization code. Even a failed attempt uses the code up.
pub(super) fn redeem(google: &mut Google, form: &Fields) -> Result<Code, Reply> {
    let invalid = |why| Reply::oauth_error(400, "invalid_grant", why);
    let code = google
        .codes
        .remove(form.required("code")?)
        .filter(|code| code.expires > now());
    let code = code.ok_or_else(|| invalid("Malformed auth code."))?;
    let verifier = form
        .get("code_verifier")
        .ok_or_else(|| invalid("Missing code verifier."))?;
    if !(43..=128).contains(&verifier.len())
        || BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier)) != code.challenge
    {
        return Err(invalid("Invalid code verifier."));
    }
    if form.required("redirect_uri")? != code.redirect_uri {
        return Err(Reply::oauth_error(
            400,
            "redirect_uri_mismatch",
            "Bad Request",
        ));
    }
    Ok(code)
}
