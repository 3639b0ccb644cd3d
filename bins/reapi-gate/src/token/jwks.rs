//! The keys that an issuer published at one moment, sorted into those that the gate can use and
//! those that it can't.

use std::sync::Arc;

use hallpass_core::{Error, ErrorKind, Result};
use serde_json::Value;

use super::key::{Key, UnusableKey};

/// The most unusable keys that one error names.
const MAX_NAMED: usize = 3;

#[derive(Clone, Default)]
pub(super) struct Jwks {
    pub(super) usable: Vec<Arc<Key>>,
    pub(super) unusable: Vec<UnusableKey>,
}

impl Jwks {
    pub(super) fn new(published: impl IntoIterator<Item = Value>) -> Self {
        let mut jwks = Self::default();
        for jwk in published {
            match Key::from_jwk(jwk) {
                Ok(key) => jwks.usable.push(Arc::new(key)),
                Err(unusable) => jwks.unusable.push(unusable),
            }
        }
        jwks
    }

    /// Replaces each key by the same key of `earlier`, if it has one. The cache of verified tokens
    /// knows a key by its address, so this keeps those tokens cached across a refresh.
    pub(super) fn reuse_keys_of(&mut self, earlier: &Self) {
        for key in &mut self.usable {
            if let Some(same) = earlier.usable.iter().find(|old| old.jwk == key.jwk) {
                *key = Arc::clone(same);
            }
        }
    }

    /// Fails if no key is usable, and says why not.
    pub(super) fn require_usable_key(&self) -> Result<()> {
        if !self.usable.is_empty() {
            return Ok(());
        }
        let reasons = self.unusable.iter().take(MAX_NAMED);
        let reasons: Vec<_> = reasons.map(ToString::to_string).collect();
        let cause = match reasons.is_empty() {
            true => "its JWKS has no usable key".to_owned(),
            false => format!("its JWKS has no usable key: {}", reasons.join(", and ")),
        };
        let next_step = "publish an RSA, P-256, P-384 or Ed25519 signing key";
        Err(Error::new(ErrorKind::Unavailable, cause, next_step))
    }
}
