//! A cache of verified tokens, so that a token's signature is checked once and not on every call.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, DefaultHasher, Hasher};
use std::sync::Arc;

use super::jwt::Validity;
use super::key::Key;
use super::key_set::KeySet;
use crate::policy::Caller;

/// The limit on the total length of the cached tokens.
const MAX_BYTES: usize = 4 << 20;

/// A verified token. It stays valid until it expires or its `key` leaves its issuer's `keys`.
pub(super) struct Entry {
    pub(super) caller: Arc<Caller>,
    pub(super) validity: Validity,
    pub(super) key: Arc<Key>,
    pub(super) keys: Arc<KeySet>,
}

impl Entry {
    fn is_live(&self, now: f64) -> bool {
        self.validity.check(now).is_ok() && self.keys.holds(&self.key)
    }
}

/// Hashes only the last 32 bytes of a token, which is faster. Those are part of its signature, and
/// only verified tokens are stored, so a caller can't fill the map with collisions.
#[derive(Default)]
struct SuffixHasher(DefaultHasher);

impl Hasher for SuffixHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.write(&bytes[bytes.len().saturating_sub(32)..]);
    }

    fn finish(&self) -> u64 {
        self.0.finish()
    }
}

#[derive(Default)]
pub(super) struct Cache {
    entries: HashMap<Box<str>, Entry, BuildHasherDefault<SuffixHasher>>,
    bytes: usize,
}

impl Cache {
    pub(super) fn get(&self, token: &str, now: f64) -> Option<Arc<Caller>> {
        let entry = self.entries.get(token).filter(|entry| entry.is_live(now))?;
        Some(Arc::clone(&entry.caller))
    }

    pub(super) fn insert(&mut self, token: &str, entry: Entry, now: f64) {
        if self.bytes + token.len() > MAX_BYTES {
            // Evict down to half of the limit, so that this scan is rare. Which valid entries go is
            // arbitrary.
            let mut kept = 0;
            self.entries.retain(|token, entry| {
                let keep = entry.is_live(now) && kept + token.len() <= MAX_BYTES / 2;
                kept += if keep { token.len() } else { 0 };
                keep
            });
            self.bytes = kept;
        }
        if self.entries.insert(token.into(), entry).is_none() {
            self.bytes += token.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Tenant;

    fn key() -> serde_json::Value {
        serde_json::json!({"kty": "OKP", "crv": "Ed25519", "x": "A".repeat(43)})
    }

    fn entry(keys: &Arc<KeySet>, key: Arc<Key>) -> Entry {
        let caller = Caller {
            iss: "i".into(),
            sub: "s".into(),
            jti: "j".into(),
            tenant: Tenant::parse("default").unwrap(),
            scopes: Vec::new(),
            worker_image_digest: None,
            git_ref: None,
            layer: None,
        };
        let validity = Validity {
            not_before: 0.0,
            expires: 10.0,
        };
        Entry {
            caller: Arc::new(caller),
            validity,
            key,
            keys: Arc::clone(keys),
        }
    }

    #[test]
    fn an_entry_ends_with_its_token_or_its_key() {
        let keys = Arc::new(KeySet::fixed([key()]));
        let mut cache = Cache::default();
        cache.insert("held", entry(&keys, keys.first()), 0.0);
        cache.insert(
            "withdrawn",
            entry(&keys, Arc::new(Key::from_jwk(key()).unwrap())),
            0.0,
        );
        assert!(cache.get("held", 9.9).is_some());
        assert!(cache.get("held", 10.0).is_none());
        assert!(cache.get("withdrawn", 1.0).is_none());
    }

    #[test]
    fn endless_tokens_stay_within_the_bound() {
        let keys = Arc::new(KeySet::fixed([key()]));
        let mut cache = Cache::default();
        for n in 0..1500 {
            let token = format!("{n:8000}");
            cache.insert(&token, entry(&keys, keys.first()), 0.0);
            assert!(cache.get(&token, 1.0).is_some());
            assert!(cache.entries.len() * token.len() <= MAX_BYTES);
        }
    }
}
