//! Signing keys and JWTs. This doesn't use the clients' JWT libraries, so that it checks them
//! independently.

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeySize};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair,
    RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256, UnparsedPublicKey, VerificationAlgorithm,
};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// How a service account's private key is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyFormat {
    /// `BEGIN PRIVATE KEY`, as Google writes it.
    Pkcs8,
    /// `BEGIN RSA PRIVATE KEY`.
    Pkcs1,
}

/// These operations take no outside input, so they fail only when the system has no randomness.
const CRYPTO: &str = "the system's random source works";

pub(crate) enum Key {
    Rsa(rsa::KeyPair),
    P256(EcdsaKeyPair),
}

impl Key {
    pub(crate) fn rsa() -> Self {
        Self::Rsa(rsa::KeyPair::generate(KeySize::Rsa2048).expect(CRYPTO))
    }

    pub(crate) fn p256() -> Self {
        Self::P256(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).expect(CRYPTO))
    }

    fn public(&self) -> &[u8] {
        match self {
            Self::Rsa(pair) => pair.public_key().as_ref(),
            Self::P256(pair) => pair.public_key().as_ref(),
        }
    }

    fn algorithm(&self) -> (&'static str, &'static dyn VerificationAlgorithm) {
        match self {
            Self::Rsa(_) => ("RS256", &RSA_PKCS1_2048_8192_SHA256),
            Self::P256(_) => ("ES256", &ECDSA_P256_SHA256_FIXED),
        }
    }

    fn id(&self) -> String {
        hex::encode(&Sha256::digest(self.public())[..20])
    }

    pub(crate) fn jwk(&self) -> Value {
        let mut jwk = match self {
            Self::Rsa(pair) => json!({
                "kty": "RSA",
                "n": BASE64.encode(pair.public_key().modulus().big_endian_without_leading_zero()),
                "e": BASE64.encode(pair.public_key().exponent().big_endian_without_leading_zero()),
            }),
            Self::P256(_) => {
                let (x, y) = self.public()[1..].split_at(32);
                json!({"kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y)})
            }
        };
        jwk["kid"] = self.id().into();
        jwk["alg"] = self.algorithm().0.into();
        jwk["use"] = "sig".into();
        jwk
    }

    pub(crate) fn pem(&self, format: KeyFormat) -> String {
        let der = match self {
            Self::Rsa(pair) => AsDer::<Pkcs8V1Der<'_>>::as_der(pair)
                .expect(CRYPTO)
                .as_ref()
                .to_vec(),
            Self::P256(pair) => pair.to_pkcs8v1().expect(CRYPTO).as_ref().to_vec(),
        };
        let block = match format {
            KeyFormat::Pkcs8 => pem::Pem::new("PRIVATE KEY", der),
            // For a key of this size, PKCS#8 is 26 bytes of header and then PKCS#1.
            KeyFormat::Pkcs1 => pem::Pem::new("RSA PRIVATE KEY", &der[26..]),
        };
        pem::encode_config(
            &block,
            pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
        )
    }

    pub(crate) fn sign(&self, claims: &Value) -> String {
        let header = json!({"alg": self.algorithm().0, "kid": self.id(), "typ": "JWT"});
        let signed = [&header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let random = SystemRandom::new();
        let signature = match self {
            Self::Rsa(pair) => {
                let mut out = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, signed.as_bytes(), &mut out)
                    .expect(CRYPTO);
                out
            }
            Self::P256(pair) => pair
                .sign(&random, signed.as_bytes())
                .expect(CRYPTO)
                .as_ref()
                .to_vec(),
        };
        format!("{signed}.{}", BASE64.encode(signature))
    }

    pub(crate) fn signed(&self, jwt: &Jwt<'_>) -> bool {
        let (name, algorithm) = self.algorithm();
        let key = UnparsedPublicKey::new(algorithm, self.public());
        jwt.header["alg"] == name && key.verify(jwt.signed.as_bytes(), &jwt.signature).is_ok()
    }
}

/// A JWT that is parsed, and not yet verified.
pub(crate) struct Jwt<'a> {
    pub(crate) header: Value,
    claims: Value,
    signed: &'a str,
    signature: Vec<u8>,
}

impl<'a> Jwt<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let part = |part| serde_json::from_slice(&BASE64.decode(part).ok()?).ok();
        Some(Self {
            header: part(header)?,
            claims: part(claims)?,
            signed,
            signature: BASE64.decode(signature).ok()?,
        })
    }

    pub(crate) fn text(&self, claim: &str) -> Option<&str> {
        self.claims[claim].as_str()
    }

    pub(crate) fn time(&self, claim: &str) -> Option<i64> {
        self.claims[claim].as_i64()
    }

    pub(crate) fn is_for(&self, audience: &str) -> bool {
        let claim = &self.claims["aud"];
        claim == audience
            || claim
                .as_array()
                .is_some_and(|all| all.iter().any(|a| a == audience))
    }
}

/// 128 random bits, in hex.
pub(crate) fn random() -> String {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).expect(CRYPTO);
    hex::encode(bytes)
}
