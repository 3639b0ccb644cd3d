//! Keys and the tokens that they sign, made without the gate's JWT library.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};

pub const ISSUER: &str = "https://tokens.example";
pub const AUDIENCE: &str = "gf-reapi-cell.gf-rbe.svc";

enum Pair {
    Ec(EcdsaKeyPair),
    Rsa(RsaKeyPair),
    Ed(Ed25519KeyPair),
}

pub struct Key {
    kid: String,
    algorithm: &'static str,
    pair: Pair,
}

impl Key {
    pub fn new(kid: &str) -> Self {
        Self::of_kind(kid, "ES256")
    }

    /// The P-256 key in `der`.
    pub fn from_der(kid: &str, der: &[u8]) -> Self {
        let pair =
            EcdsaKeyPair::from_private_key_der(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, der);
        Self {
            kid: kid.to_owned(),
            algorithm: "ES256",
            pair: Pair::Ec(pair.unwrap()),
        }
    }

    pub fn of_kind(kid: &str, algorithm: &'static str) -> Self {
        let pair = match algorithm {
            "ES256" => Pair::Ec(
                EcdsaKeyPair::generate(&signature::ECDSA_P256_SHA256_FIXED_SIGNING).unwrap(),
            ),
            "ES384" => Pair::Ec(
                EcdsaKeyPair::generate(&signature::ECDSA_P384_SHA384_FIXED_SIGNING).unwrap(),
            ),
            "EdDSA" => Pair::Ed(Ed25519KeyPair::generate().unwrap()),
            _ => Pair::Rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap()),
        };
        Self {
            kid: kid.to_owned(),
            algorithm,
            pair,
        }
    }

    pub fn public_bytes(&self) -> &[u8] {
        match &self.pair {
            Pair::Ec(pair) => pair.public_key().as_ref(),
            Pair::Rsa(pair) => pair.public_key().as_ref(),
            Pair::Ed(pair) => pair.public_key().as_ref(),
        }
    }

    pub fn jwk(&self) -> Value {
        let public = self.public_bytes();
        let jwk = match &self.pair {
            Pair::Ec(_) => {
                let (x, y) = public[1..].split_at(public.len() / 2);
                json!({"kty": "EC", "crv": format!("P-{}", x.len() * 8), "x": BASE64.encode(x), "y": BASE64.encode(y)})
            }
            Pair::Rsa(pair) => {
                let modulus = pair.public_key().modulus();
                json!({"kty": "RSA", "n": BASE64.encode(modulus.big_endian_without_leading_zero()), "e": "AQAB"})
            }
            Pair::Ed(_) => json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(public)}),
        };
        with(jwk, json!({"kid": self.kid}))
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(json!({}), claims)
    }

    /// Signs with `changes` made to the header.
    pub fn sign_with(&self, changes: Value, claims: &Value) -> String {
        let header = with(json!({"alg": self.algorithm, "kid": self.kid}), changes);
        let signed = [&header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let (message, random) = (signed.as_bytes(), SystemRandom::new());
        let signature = match &self.pair {
            Pair::Ec(pair) => BASE64.encode(pair.sign(&random, message).unwrap()),
            Pair::Ed(pair) => BASE64.encode(pair.sign(message)),
            Pair::Rsa(pair) => {
                let mut bytes = [0; 256];
                match self.algorithm {
                    "PS256" => pair.sign(&signature::RSA_PSS_SHA256, &random, message, &mut bytes),
                    _ => pair.sign(&signature::RSA_PKCS1_SHA256, &random, message, &mut bytes),
                }
                .unwrap();
                BASE64.encode(bytes)
            }
        };
        format!("{signed}.{signature}")
    }
}

pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

/// The claims of a good token, with a new `jti`.
pub fn claims(tenant: &str, verbs: &[&str]) -> Value {
    static SERIAL: AtomicU64 = AtomicU64::new(0);
    let scopes: Vec<_> = verbs
        .iter()
        .map(|verb| format!("{verb} tenant:{tenant}"))
        .collect();
    json!({
        "iss": ISSUER, "aud": AUDIENCE, "sub": "builder", "jti": format!("jti-{}", SERIAL.fetch_add(1, Relaxed)),
        "iat": now() - 5, "nbf": now() - 5, "exp": now() + 3600, "tenant": tenant, "scopes": scopes,
    })
}

/// `object` with `changes` made. A null removes its key.
pub fn with(mut object: Value, changes: Value) -> Value {
    let entries = object.as_object_mut().unwrap();
    entries.extend(changes.as_object().unwrap().clone());
    entries.retain(|_, value| !value.is_null());
    object
}

pub fn payload(token: &str) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}
