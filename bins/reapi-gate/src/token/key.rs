//! One public key of an issuer's JWKS (JSON Web Key Set).

use std::fmt;
use std::ops::RangeInclusive;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde_json::Value;

use super::jwt::{Jwt, parse_algorithm};
use crate::base::clip;

/// The sizes of RSA key that the verifier accepts.
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

pub(crate) struct Key {
    pub(super) jwk: Value,
    algorithms: Vec<Algorithm>,
    decoding: DecodingKey,
}

/// A key that the gate can't verify signatures with. It displays as its id and the reason.
#[derive(Clone, Debug)]
pub(crate) struct UnusableKey {
    id: Option<String>,
    /// The reason, worded to follow the key's id in a sentence.
    reason: String,
    /// Whether it is an encryption key. Issuers often publish those beside their signing keys, so
    /// they cause no warning.
    pub(super) is_for_encryption: bool,
}

impl Key {
    pub(crate) fn from_jwk(jwk: Value) -> Result<Self, UnusableKey> {
        match read(&jwk) {
            Ok((decoding, algorithms)) => Ok(Self {
                jwk,
                algorithms,
                decoding,
            }),
            Err(reason) => Err(UnusableKey {
                id: jwk["kid"].as_str().map(str::to_owned),
                reason,
                is_for_encryption: jwk["use"] == "enc",
            }),
        }
    }

    /// Whether this key may be the one that the token's `kid` names. That is also true if the key
    /// or the token has no `kid`.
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

impl UnusableKey {
    pub(super) fn has_id_of(&self, jwt: &Jwt<'_>) -> bool {
        self.id.is_some() && self.id.as_deref() == jwt.key_id()
    }
}

impl fmt::Display for UnusableKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.id {
            Some(id) => write!(f, "the key `{}` {}", clip(id), self.reason),
            None => write!(f, "a key with no `kid` {}", self.reason),
        }
    }
}

/// The key and the algorithms that it may be used with, or why it can't be used.
fn read(jwk: &Value) -> Result<(DecodingKey, Vec<Algorithm>), String> {
    let text = |name: &str| jwk[name].as_str();
    if text("use").is_some_and(|purpose| purpose != "sig") {
        return Err("is not for signatures".to_owned());
    }
    let unsupported = |what: &str| format!("uses {what}, which the gate doesn't support");
    let (decoding, fitting) = match (text("kty").unwrap_or_default(), text("crv")) {
        ("RSA", _) => (rsa(jwk)?, AlgorithmFamily::Rsa.algorithms()),
        ("EC", Some("P-256")) => (curve_point(jwk, 32)?, &[Algorithm::ES256][..]),
        ("EC", Some("P-384")) => (curve_point(jwk, 48)?, &[Algorithm::ES384][..]),
        ("EC", Some("P-521")) => return Err(unsupported("ES512 (curve P-521)")),
        ("OKP", Some("Ed25519")) => (ed25519(jwk)?, &[Algorithm::EdDSA][..]),
        ("EC" | "OKP", Some(curve)) => return Err(unsupported(&format!("curve {}", clip(curve)))),
        ("oct", _) => return Err("is a shared secret, and not a public key".to_owned()),
        _ => return Err("has no `kty` and `crv` that the gate knows".to_owned()),
    };
    let algorithms = match text("alg") {
        None => fitting.to_vec(),
        Some(name) => match parse_algorithm(name).filter(|named| fitting.contains(named)) {
            Some(named) => vec![named],
            None => {
                return Err(unsupported(&format!(
                    "{} with this kind of key",
                    clip(name)
                )));
            }
        },
    };
    Ok((decoding, algorithms))
}

fn rsa(jwk: &Value) -> Result<DecodingKey, String> {
    let (modulus, exponent) = (integer(jwk, "n")?, integer(jwk, "e")?);
    let unused_bits = modulus.first().map_or(0, |byte| byte.leading_zeros());
    let bits = modulus.len() * 8 - unused_bits as usize;
    if !RSA_BITS.contains(&bits) {
        let (least, most) = RSA_BITS.into_inner();
        return Err(format!("has {bits} bits, and RSA needs {least} to {most}"));
    }
    Ok(DecodingKey::from_rsa_raw_components(&modulus, &exponent))
}

/// A point on a curve whose coordinates have `size` bytes.
fn curve_point(jwk: &Value, size: usize) -> Result<DecodingKey, String> {
    let coordinate = |name| {
        let digits = integer(jwk, name)?;
        let padding = size.checked_sub(digits.len());
        let padding = padding.ok_or_else(|| malformed(name))?;
        Ok::<_, String>(BASE64.encode([vec![0; padding], digits].concat()))
    };
    DecodingKey::from_ec_components(&coordinate("x")?, &coordinate("y")?)
        .map_err(|_| malformed("x"))
}

fn ed25519(jwk: &Value) -> Result<DecodingKey, String> {
    let point = Some(bytes(jwk, "x")?).filter(|point| point.len() == 32);
    point
        .and_then(|point| DecodingKey::from_ed_components(&BASE64.encode(point)).ok())
        .ok_or_else(|| malformed("x"))
}

/// A big-endian integer without leading zeros. Issuers differ on those: Java adds one as a sign,
/// and others leave out those that a fixed-size coordinate should have.
fn integer(jwk: &Value, name: &str) -> Result<Vec<u8>, String> {
    let digits = bytes(jwk, name)?.into_iter();
    Ok(digits.skip_while(|&byte| byte == 0).collect())
}

/// A member in base64. Some issuers pad it, or use the standard alphabet.
fn bytes(jwk: &Value, name: &str) -> Result<Vec<u8>, String> {
    let url_safe = |text: &str| {
        text.trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_")
    };
    (jwk[name].as_str())
        .and_then(|text| BASE64.decode(url_safe(text)).ok())
        .ok_or_else(|| malformed(name))
}

fn malformed(member: &str) -> String {
    format!("has a missing or malformed `{member}`")
}
