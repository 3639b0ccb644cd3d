//! One public key of a JWKS.

use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde_json::Value;

use super::Jwt;

pub(crate) struct Key {
    pub(super) jwk: Value,
    algorithms: Vec<Algorithm>,
    decoding: DecodingKey,
}

impl Key {
    /// `None` for a key that is symmetric, not for signatures, or of an unknown kind.
    pub(crate) fn from_jwk(jwk: Value) -> Option<Self> {
        let text = |name: &str| jwk.get(name)?.as_str();
        // Some issuers pad their base64.
        let part = |name: &str| Some(text(name)?.trim_end_matches('='));
        let point = || DecodingKey::from_ec_components(part("x")?, part("y")?).ok();
        let (decoding, fitting) = match (text("kty")?, text("crv")) {
            ("RSA", _) => (
                DecodingKey::from_rsa_components(part("n")?, part("e")?).ok()?,
                AlgorithmFamily::Rsa.algorithms(),
            ),
            ("EC", Some("P-256")) => (point()?, &[Algorithm::ES256][..]),
            ("EC", Some("P-384")) => (point()?, &[Algorithm::ES384][..]),
            ("OKP", Some("Ed25519")) => (
                DecodingKey::from_ed_components(part("x")?).ok()?,
                &[Algorithm::EdDSA][..],
            ),
            _ => return None,
        };
        let mut algorithms = fitting.to_vec();
        algorithms.retain(|&fit| {
            text("alg")
                .is_none_or(|named| named.parse::<Algorithm>().is_ok_and(|named| named == fit))
        });
        let usable = !algorithms.is_empty() && text("use").is_none_or(|purpose| purpose == "sig");
        usable.then_some(Self {
            jwk,
            algorithms,
            decoding,
        })
    }

    /// Whether the token could mean this key. One without `kid` could mean any.
    pub(super) fn is_named_by(&self, jwt: &Jwt<'_>) -> bool {
        jwt.key_id().is_none() || self.jwk.get("kid").is_none() || self.has_id_of(jwt)
    }

    pub(super) fn has_id_of(&self, jwt: &Jwt<'_>) -> bool {
        let ids = self.jwk.get("kid").zip(jwt.key_id());
        ids.is_some_and(|(own, wanted)| own == wanted)
    }

    pub(super) fn signed(&self, jwt: &Jwt<'_>, algorithm: Algorithm) -> bool {
        self.algorithms.contains(&algorithm)
            && jsonwebtoken::crypto::verify(
                jwt.signature,
                jwt.signed.as_bytes(),
                &self.decoding,
                algorithm,
            )
            .unwrap_or(false)
    }
}
