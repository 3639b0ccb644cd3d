//! Parses a JWT, and checks its standard claims.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, AlgorithmFamily};
use serde_json::{Map, Value};

use crate::config::Audience;
use crate::policy::{Reason, Refusal};

const MAX_BYTES: usize = 16 << 10;

/// A parsed token whose signature has not been checked. `KeySet::verify` checks it and returns the
/// [`Claims`].
pub(crate) struct Jwt<'a> {
    pub(super) signed: &'a str,
    pub(super) signature: &'a str,
    header: Map<String, Value>,
    pub(super) claims: Claims,
}

/// A token's payload.
#[derive(Clone, Debug)]
pub(crate) struct Claims(pub(crate) Map<String, Value>);

impl<'a> Jwt<'a> {
    pub(crate) fn parse(token: &'a str) -> Result<Self, Refusal> {
        if token.len() > MAX_BYTES {
            return Err(Reason::MalformedToken.because("the token is larger than 16 KiB"));
        }
        let object =
            |part: &str| serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok();
        let parse = || {
            let (signed, signature) = token.rsplit_once('.')?;
            let (header, claims) = signed.split_once('.')?;
            Some(Self {
                signed,
                signature,
                header: object(header)?,
                claims: Claims(object(claims)?),
            })
        };
        match parse() {
            Some(jwt) if jwt.header.contains_key("crit") => Err(Reason::MalformedToken
                .because("the token needs an extension (`crit`) that the gate lacks")),
            Some(jwt) => Ok(jwt),
            None => Err(Reason::MalformedToken
                .because("the token is not a JWT; send it whole, as its issuer gave it")),
        }
    }

    /// The issuer that the token claims to be from.
    pub(crate) fn issuer(&self) -> &str {
        self.claims.text("iss").unwrap_or_default()
    }

    pub(crate) fn unknown_issuer(&self) -> Refusal {
        let issuer = crate::base::clip(self.issuer());
        Reason::UnknownIssuer.because(format!(
            "the token's issuer `{issuer}` is not trusted here; check the gate's config"
        ))
    }

    pub(super) fn key_id(&self) -> Option<&str> {
        self.header.get("kid")?.as_str()
    }

    pub(super) fn algorithm(&self) -> Result<Algorithm, Refusal> {
        let name = self.header.get("alg").and_then(Value::as_str);
        let name = name.unwrap_or("none");
        parse_algorithm(name).ok_or_else(|| {
            Reason::BadAlgorithm.because(format!(
                "the token's algorithm is `{}`, which the gate doesn't support; have its issuer sign with RS256, PS256, ES256, ES384 or EdDSA",
                crate::base::clip(name)
            ))
        })
    }
}

/// The asymmetric algorithm that `name` stands for in a token or a key, if the gate has it.
pub(super) fn parse_algorithm(name: &str) -> Option<Algorithm> {
    // RFC 9864 names EdDSA after its curve.
    let name = if name == "Ed25519" { "EdDSA" } else { name };
    let algorithm = name.parse::<Algorithm>().ok()?;
    (algorithm.family() != AlgorithmFamily::Hmac).then_some(algorithm)
}

/// When a token may be used: `not_before <= now < expires`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Validity {
    pub(crate) not_before: f64,
    pub(crate) expires: f64,
}

impl Validity {
    pub(crate) fn check(self, now: f64) -> Result<(), Refusal> {
        if now >= self.expires {
            Err(Reason::Expired.because(format!(
                "the token expired {:.0} s ago; get a new one",
                now - self.expires
            )))
        } else if now < self.not_before {
            let early = self.not_before - now;
            Err(Reason::NotYetValid.because(format!(
                "the token is valid only in {early:.0} s; check the clocks"
            )))
        } else {
            Ok(())
        }
    }
}

impl Claims {
    /// A claim that is a string and not empty.
    pub(crate) fn text(&self, name: &str) -> Option<&str> {
        self.0.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub(crate) fn required_text(&self, name: &str) -> Result<&str, Refusal> {
        self.text(name).ok_or_else(|| missing(name, "a string"))
    }

    pub(crate) fn required_time(&self, name: &str) -> Result<f64, Refusal> {
        self.0
            .get(name)
            .and_then(Value::as_f64)
            .ok_or_else(|| missing(name, "a number"))
    }

    /// When the token is valid. `exp` and `iat` must be present. `nbf` is optional, and is moved
    /// `leeway` seconds earlier.
    pub(crate) fn validity(&self, leeway: u32) -> Result<Validity, Refusal> {
        self.required_time("iat")?;
        let not_before = self
            .0
            .get("nbf")
            .map_or(Ok(0.0), |_| self.required_time("nbf"))?;
        Ok(Validity {
            not_before: not_before - f64::from(leeway),
            expires: self.required_time("exp")?,
        })
    }

    pub(crate) fn check_audience(&self, audience: &Audience) -> Result<(), Refusal> {
        let mut names = self.audiences().iter().filter_map(Value::as_str);
        if names.any(|name| audience.accepts(name)) {
            return Ok(());
        }
        Err(Reason::WrongAudience.because(format!(
            "the token's `aud` lacks {audience}; request it for that audience"
        )))
    }

    /// Refuses an ID token that lists several audiences and was issued to another OAuth client than
    /// `client_id`. That client could otherwise use its users' logins here.
    pub(crate) fn check_authorized_party(&self, client_id: &str) -> Result<(), Refusal> {
        match self.0.get("azp") {
            Some(party) if self.audiences().len() > 1 && party != client_id => {
                Err(Reason::WrongAudience.because(format!(
                    "the token's `azp` names another client than `{client_id}`; log in with that client"
                )))
            }
            _ => Ok(()),
        }
    }

    /// The `aud` claim, which is one value or a list.
    fn audiences(&self) -> &[Value] {
        match self.0.get("aud") {
            Some(Value::Array(several)) => several,
            Some(one) => std::slice::from_ref(one),
            None => &[],
        }
    }
}

fn missing(name: &str, kind: &str) -> Refusal {
    Reason::MissingClaim.because(format!("the token needs `{name}`, {kind}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_valid_from_nbf_until_just_before_exp() {
        let validity = Validity {
            not_before: 10.0,
            expires: 20.0,
        };
        let reasons =
            [9.999, 10.0, 19.999, 20.0].map(|now| validity.check(now).err().map(|r| r.reason));
        assert_eq!(
            reasons,
            [Some(Reason::NotYetValid), None, None, Some(Reason::Expired)]
        );
    }
}
