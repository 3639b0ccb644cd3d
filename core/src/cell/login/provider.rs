//! An OpenID provider, as its discovery document describes it.

use serde::Deserialize;
use url::Url;

use crate::internal::http::{self, Request, may_carry_credentials};
use crate::internal::lenient;
use crate::jwt::Unverified;
use crate::{Context, Error, ErrorKind, Result, Token};

/// Asked for where the provider knows them, unless the gate lists its own.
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
    /// Whether its redirects say whom they are from (RFC 9207).
    #[serde(default, rename = "authorization_response_iss_parameter_supported")]
    pub(super) names_itself: bool,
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

    pub(super) fn usual_scopes(&self) -> String {
        let known = |scope: &&str| match &self.scopes_supported {
            Some(listed) => *scope == "openid" || listed.iter().any(|one| one == scope),
            None => *scope != "groups",
        };
        let scopes: Vec<_> = USUAL_SCOPES.into_iter().filter(known).collect();
        scopes.join(" ")
    }
}

/// The claims of an ID token from the provider and for the client that the person was shown.
/// Otherwise a provider could list another's endpoints as its own, and its gate be sent that one's tokens.
pub(super) fn id_claims(token: &Token, issuer: &str, client_id: &str) -> Result<Unverified> {
    let claims = Unverified::read(token.secret(), "the provider's reply")?;
    let problem = if claims.text("iss").as_deref() != Some(issuer) {
        "from another issuer"
    } else if !claims.list("aud").iter().any(|one| one == client_id) {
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
        let claims = BASE64_URL_SAFE_NO_PAD.encode(r#"{"iss": "i", "aud": ["a", "b"], "exp": 1}"#);
        let token = Token::new(Secret::new(format!("e30.{claims}.c2ln")), None, "x").unwrap();
        assert!(id_claims(&token, "i", "b").is_ok());
        let error = id_claims(&token, "i", "c").err().unwrap();
        assert_eq!(
            error.reason(),
            "the login at i gave an ID token for another client"
        );
    }
}
