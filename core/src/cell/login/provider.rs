//! An OpenID provider, as its discovery document describes it.

use serde::Deserialize;
use url::Url;

use crate::internal::http::{self, Request, may_carry_credentials};
use crate::internal::lenient;
use crate::jwt::Unverified;
use crate::{Context, Error, ErrorKind, Result, Token};

/// The scopes to request if the gate lists none, as far as the provider supports them.
const USUAL_SCOPES: [&str; 5] = ["openid", "email", "profile", "offline_access", "groups"];
const NEXT_STEP: &str = "ask the cell's owners to check the `issuer` in [[exchange.developers]]";

#[derive(Deserialize)]
pub(super) struct Provider {
    issuer: String,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    pub(super) authorization_endpoint: Option<Url>,
    #[serde(deserialize_with = "lenient::parsed")]
    pub(super) token_endpoint: Url,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    pub(super) device_authorization_endpoint: Option<Url>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    pub(super) revocation_endpoint: Option<Url>,
    scopes_supported: Option<Vec<String>>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    /// Whether its redirects have an `iss` parameter (RFC 9207).
    #[serde(default, rename = "authorization_response_iss_parameter_supported")]
    pub(super) sends_iss: bool,
}

impl Provider {
    pub(super) fn discover(cx: &Context, issuer: &str) -> Result<Self> {
        let refuse = |why: &str| Error::invalid(format!("the provider {issuer} {why}"), NEXT_STEP);
        let base = issuer.trim_end_matches('/');
        let url = Url::parse(&format!("{base}/.well-known/openid-configuration"))
            .ok()
            .filter(|url| may_carry_credentials(cx, url))
            .ok_or_else(|| refuse("is not an https URL"))?;
        let provider: Self = http::send(cx, &Request::get(url))?
            .success(NEXT_STEP)?
            .json()?;
        if provider.issuer != issuer {
            return Err(refuse(&format!("calls itself {:.200}", provider.issuer)));
        }
        let mut endpoints = std::iter::once(&provider.token_endpoint)
            .chain(&provider.authorization_endpoint)
            .chain(&provider.device_authorization_endpoint)
            .chain(&provider.revocation_endpoint);
        if !endpoints.all(|url| may_carry_credentials(cx, url)) {
            return Err(refuse("has an endpoint that is not an https URL"));
        }
        Ok(provider)
    }

    /// Whether a client's secret must go in a header, because the provider takes none in the form.
    pub(super) fn uses_basic_auth(&self) -> bool {
        let methods = || self.token_endpoint_auth_methods_supported.iter().flatten();
        let has = |wanted: &str| methods().any(|method| method == wanted);
        has("client_secret_basic") && !has("client_secret_post")
    }

    pub(super) fn usual_scopes(&self) -> String {
        let known = |scope: &&str| match &self.scopes_supported {
            Some(listed) => *scope == "openid" || listed.iter().any(|one| one == scope),
            None => *scope != "groups",
        };
        let scopes: Vec<_> = USUAL_SCOPES.into_iter().filter(known).collect();
        scopes.join(" ")
    }
}

/// The claims of an ID token, which must be from `issuer` and for `client_id`, as the person was
/// told. Without this check, a malicious gate's provider could list another provider's endpoints as
/// its own, and the gate would be sent that provider's tokens.
pub(super) fn id_claims(token: &Token, issuer: &str, client_id: &str) -> Result<Unverified> {
    let claims = Unverified::read(token.secret(), "the provider's reply")?;
    let audiences = claims.list("aud");
    let is_anothers = audiences.len() > 1 && claims.text("azp").is_some_and(|id| id != client_id);
    let problem = if claims.text("iss").as_deref() != Some(issuer) {
        "from another issuer"
    } else if is_anothers || !audiences.iter().any(|one| one == client_id) {
        "for another client"
    } else {
        return Ok(claims);
    };
    let cause = format!("the login at {issuer} gave an ID token {problem}");
    Err(Error::new(ErrorKind::Refused, cause, NEXT_STEP))
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

    use super::*;
    use crate::Secret;

    #[test]
    fn an_id_token_for_another_client_is_refused() {
        let check = |more: &str, client_id| {
            let claims = format!(r#"{{"iss": "i", "aud": ["a", "b"], "exp": 1{more}}}"#);
            let token = Secret::new(format!(
                "e30.{}.c2ln",
                BASE64_URL_SAFE_NO_PAD.encode(claims)
            ));
            id_claims(&Token::new(token, None, "x").unwrap(), "i", client_id).map(drop)
        };
        check("", "b").unwrap();
        check(r#", "azp": "b""#, "b").unwrap();
        for refused in [check("", "c"), check(r#", "azp": "a""#, "b")] {
            assert_eq!(
                refused.unwrap_err().reason(),
                "the login at i gave an ID token for another client"
            );
        }
    }
}
