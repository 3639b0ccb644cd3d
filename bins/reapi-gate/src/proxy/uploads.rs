//! A count of the Writes that one connection is relaying.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

#[derive(Clone, Default)]
pub(crate) struct Uploads(Arc<AtomicU32>);

/// Counts as one until it is dropped.
pub(super) struct Upload(Uploads);

impl Uploads {
    pub(crate) fn count(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub(super) fn add(self) -> Upload {
        self.0.fetch_add(1, Relaxed);
        Upload(self)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        (self.0).0.fetch_sub(1, Relaxed);
    }
}
