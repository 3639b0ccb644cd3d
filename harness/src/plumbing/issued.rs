//! The secrets that the mocks have made or been given, for the tests that look for leaks.

use std::sync::{Arc, Mutex};

use super::key::random;
use super::lock;

/// The list of those secrets. Clones share one list.
#[derive(Clone, Default)]
pub(crate) struct Issued(Arc<Mutex<Vec<String>>>);

impl Issued {
    /// Makes a secret.
    pub(crate) fn secret(&self, prefix: &str) -> String {
        self.remember(format!("{prefix}{}", random()))
    }

    /// Notes a secret that was made elsewhere.
    pub(crate) fn remember(&self, secret: String) -> String {
        lock(&self.0).push(secret.clone());
        secret
    }

    pub(crate) fn all(&self) -> Vec<String> {
        lock(&self.0).clone()
    }
}
