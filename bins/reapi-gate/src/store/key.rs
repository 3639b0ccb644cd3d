//! The names under which a store keeps things, and who asks for them.

use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// An entry of the content-addressable storage, named by the hash of its bytes.
    Blob,
    /// An entry of the action cache, named by the hash of its action.
    Result,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    /// SHA-256 and BLAKE3 share one namespace, as they do in Bazel's HTTP cache.
    pub(super) hash: [u8; 32],
    pub(super) kind: Kind,
}

/// Whose upload an entry counts as when a folder has to evict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A caller that may write the tenant's action cache.
    Trusted,
    /// Any other caller, which is usually a job with a layer.
    Layer,
}

impl Key {
    pub(super) fn blob(digest: &Digest) -> Self {
        Self {
            hash: digest.hash,
            kind: Kind::Blob,
        }
    }

    pub(super) fn result(action: &Digest) -> Self {
        Self {
            hash: action.hash,
            kind: Kind::Result,
        }
    }
}
