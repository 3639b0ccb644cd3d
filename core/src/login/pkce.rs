//! PKCE (RFC 7636), which lets only the process that started a login redeem its code.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};

use crate::internal::random;
use crate::{Result, Secret};

/// A random verifier, and its hash as the challenge.
pub(super) struct Pkce {
    verifier: Secret,
    challenge: String,
}

impl Pkce {
    pub(super) fn new() -> Result<Self> {
        let verifier = random::secret()?;
        Ok(Self {
            challenge: BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier.expose())),
            verifier,
        })
    }

    /// The fields for the request that starts the login.
    pub(super) fn challenge(&self) -> [(&str, &str); 2] {
        [
            ("code_challenge", &self.challenge),
            ("code_challenge_method", "S256"),
        ]
    }

    /// The field for the request that redeems the code.
    pub(super) fn verifier(&self) -> (&str, &Secret) {
        ("code_verifier", &self.verifier)
    }
}
