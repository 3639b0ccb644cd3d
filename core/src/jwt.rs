//! Reads a JWT's claims without verifying its signature. The server that receives the token
//! verifies it; a client only needs facts such as its expiry.

use std::fmt::Display;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jiff::Timestamp;
use serde_json::{Map, Value};

use crate::{Error, Result, Secret, Token};

const MAX_BYTES: usize = 16 << 10;

/// The claims of a JWT whose signature hasn't been verified.
pub struct Unverified(Map<String, Value>);

impl Unverified {
    pub fn read(token: &Secret, origin: impl Display) -> Result<Self> {
        let text = token.expose();
        let problem = match Self::decode(text) {
            _ if text.is_empty() => "is empty",
            _ if text.len() > MAX_BYTES => "is larger than 16 KiB",
            Some(claims) => return Ok(Self(claims)),
            None => "is not a JWT",
        };
        let cause = format!("the token in {origin} {problem}");
        Err(Error::invalid(cause, "supply a JWT with an `exp` claim"))
    }

    fn decode(text: &str) -> Option<Map<String, Value>> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte);
        let parts: Vec<_> = text.splitn(4, '.').collect();
        match parts.as_slice() {
            [_, payload, _] if text.bytes().all(allowed) => {
                let json = BASE64_URL_SAFE_NO_PAD.decode(payload.trim_end_matches('='));
                serde_json::from_slice(&json.ok()?).ok()
            }
            _ => None,
        }
    }

    /// Wraps claims that came as plain JSON, for example from a userinfo endpoint.
    pub(crate) fn from_json(claims: Map<String, Value>) -> Self {
        Self(claims)
    }

    pub(crate) fn text(&self, name: &str) -> Option<String> {
        self.0.get(name)?.as_str().map(str::to_owned)
    }

    /// A claim that is a string or an array of them.
    pub(crate) fn list(&self, name: &str) -> Vec<String> {
        match self.0.get(name) {
            Some(Value::Array(items)) => items
                .iter()
                .filter_map(|item| item.as_str().map(str::to_owned))
                .collect(),
            _ => self.text(name).into_iter().collect(),
        }
    }

    pub fn time(&self, name: &str) -> Option<Timestamp> {
        // RFC 7519 allows fractions. The cast saturates, and the range is checked after it.
        Timestamp::from_second(self.0.get(name)?.as_f64()? as i64).ok()
    }
}

/// The id of the key that a JWT says it was signed with.
pub(crate) fn key_id(token: &Secret) -> Option<String> {
    let header = BASE64_URL_SAFE_NO_PAD.decode(token.expose().split('.').next()?);
    Unverified(serde_json::from_slice(&header.ok()?).ok()?).text("kid")
}

/// Wraps a JWT as a [`Token`] that expires at its `exp` claim.
pub(crate) fn token(secret: Secret, origin: impl Display) -> Result<Token> {
    let expires_at = Unverified::read(&secret, &origin)?.time("exp");
    if expires_at.is_none() {
        let cause = format!("the token in {origin} has no `exp` claim");
        return Err(Error::invalid(cause, "supply a JWT that expires"));
    }
    Token::new(secret, expires_at, origin)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expiry(payload: &str) -> Result<i64> {
        let jwt = format!("e30.{}.c2ln", BASE64_URL_SAFE_NO_PAD.encode(payload));
        Ok(token(Secret::new(jwt), "f")?
            .expires_at()
            .unwrap()
            .as_second())
    }

    #[test]
    fn exp_must_be_a_time() {
        assert_eq!(expiry(r#"{"exp":1700000000}"#).unwrap(), 1_700_000_000);
        assert_eq!(expiry(r#"{"exp":1700000000.9}"#).unwrap(), 1_700_000_000);
        for payload in ["{}", r#"{"exp":1e300}"#, r#"{"exp":null}"#] {
            let error = expiry(payload).unwrap_err();
            assert_eq!(error.reason(), "the token in f has no `exp` claim");
        }
        assert_eq!(
            expiry("[]").unwrap_err().reason(),
            "the token in f is not a JWT"
        );
    }

    #[test]
    fn an_oversized_jwt_is_refused() {
        let payload = format!(r#"{{"exp":1,"x":"{}"}}"#, "a".repeat(MAX_BYTES));
        let error = expiry(&payload).unwrap_err();
        assert_eq!(error.reason(), "the token in f is larger than 16 KiB");
    }
}
