//! The blobs whose objects turned out to have the wrong bytes.
//!
//! Each counts as missing, so the next build uploads it again, and that repairs the object. The
//! gate never deletes from a bucket. Each replica finds the damage for itself.

use std::collections::HashSet;
use std::sync::Mutex;

use crate::base::lock;
use crate::digest::Digest;

/// The set is cleared when it grows past this many blobs. A forgotten blob is found to be damaged
/// again the next time it is read.
const CAPACITY: usize = 65_536;

#[derive(Default)]
pub(super) struct DamagedBlobs(Mutex<HashSet<Digest>>);

impl DamagedBlobs {
    pub(super) fn contains(&self, digest: &Digest) -> bool {
        lock(&self.0).contains(digest)
    }

    pub(super) fn insert(&self, digest: Digest) {
        let mut all = lock(&self.0);
        if all.len() >= CAPACITY {
            all.clear();
        }
        all.insert(digest);
    }

    pub(super) fn remove(&self, digest: &Digest) {
        lock(&self.0).remove(digest);
    }
}
