//! Why a store couldn't do what it was asked.

use crate::digest::Mismatch;

#[derive(Debug)]
pub(crate) enum Failure {
    /// The uploaded bytes don't fit their digest.
    Mismatch(Mismatch),
    /// The stored bytes are not the ones that were uploaded. From now on the entry is a miss.
    Damaged,
    /// There is no room. The text is for the caller.
    Full(String),
    /// The disk or the bucket failed, so the answer is unknown. The text is for the operator.
    Unavailable(String),
}

impl Failure {
    pub(super) fn full(message: impl Into<String>) -> Self {
        Self::Full(message.into())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<Mismatch> for Failure {
    fn from(mismatch: Mismatch) -> Self {
        Self::Mismatch(mismatch)
    }
}
