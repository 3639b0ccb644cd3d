//! The P-256 key with which the gate signs the tokens that it mints.

use std::io::{self, Write};
use std::path::Path;

use aws_lc_rs::encoding::AsBigEndian;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use aws_lc_rs::{digest, hmac};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use hallpass_core::internal::files;
use hallpass_core::{Error, ErrorKind, Result};
use serde_json::{Value, json};

/// Writes a new signing key to `path`, as PEM with mode 0600. It never replaces a file.
pub fn generate_signing_key(path: &Path) -> Result<()> {
    let der = EcdsaKeyPair::generate(&ES256)
        .and_then(|pair| pair.to_pkcs8v1())
        .map_err(|_| {
            Error::new(
                ErrorKind::Io,
                "can't generate a key",
                "allow `getrandom` in this sandbox",
            )
        })?;
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    let text = pem::encode_config(&pem::Pem::new("PRIVATE KEY", der.as_ref()), config);
    let mut file = files::private_options()
        .create_new(true)
        .open(path)
        .map_err(|error| {
            if error.kind() == io::ErrorKind::AlreadyExists {
                Error::invalid(
                    format!("{} already exists", path.display()),
                    "choose another name, since tokens may depend on that key",
                )
            } else {
                files::unwritable(path, &error)
            }
        })?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .map_err(|error| {
            let _ = files::remove(path);
            files::unwritable(path, &error)
        })
}

pub(crate) struct SigningKey {
    pair: EcdsaKeyPair,
    /// The public key, as a JWK.
    pub(crate) jwk: Value,
    /// An HMAC key derived from the private key. It signs the operation names that Execute returns.
    pub(crate) operation_key: hmac::Key,
}

impl SigningKey {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let next_step = "make one with `reapi-gate keygen --output FILE`";
        let der =
            crate::net::tls::private_key(path).map_err(|error| error.with_next_step(next_step))?;
        Self::from_der(der.secret_der()).ok_or_else(|| {
            Error::invalid(
                format!("{} is not a P-256 private key", path.display()),
                next_step,
            )
        })
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        let pair = EcdsaKeyPair::from_private_key_der(&ES256, der).ok()?;
        let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
        let (x, y) = (BASE64.encode(x), BASE64.encode(y));
        // The key's id is its RFC 7638 thumbprint, so that every replica gives it the same one.
        let canonical = format!(r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#);
        let kid = BASE64.encode(digest::digest(&digest::SHA256, canonical.as_bytes()));
        let scalar = pair.private_key().as_be_bytes().ok()?;
        let derived = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, scalar.as_ref()),
            b"hallpass operation names",
        );
        Some(Self {
            jwk: json!({"kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": kid, "x": x, "y": y}),
            operation_key: hmac::Key::new(hmac::HMAC_SHA256, derived.as_ref()),
            pair,
        })
    }

    pub(super) fn sign(&self, claims: &Value) -> Option<String> {
        let header = json!({"alg": "ES256", "typ": "JWT", "kid": self.jwk["kid"]});
        let signed = [&header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let signature = self
            .pair
            .sign(&SystemRandom::new(), signed.as_bytes())
            .ok()?;
        Some(format!("{signed}.{}", BASE64.encode(signature)))
    }
}
