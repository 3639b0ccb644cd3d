//! What an upload claims about its bytes, and the refusals for a claim that is false or uncheckable.

use crate::digest::{Compressor, Digest, Function, Mismatch};
use crate::policy::{Reason, Refusal};
use crate::proxy::fields::{self, DIGEST_HASH, DIGEST_SIZE};
use crate::proxy::wire::{self, Malformed};

/// A refusal, with the digest of the blob that caused it for the audit log.
pub(in crate::proxy) struct Failure {
    pub(in crate::proxy) refusal: Refusal,
    pub(in crate::proxy) digest: Option<String>,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self {
            refusal,
            digest: None,
        }
    }
}

impl From<Malformed> for Failure {
    fn from(Malformed: Malformed) -> Self {
        malformed(Malformed).into()
    }
}

/// What happens to an upload whose digest function or compressor the gate lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::proxy) enum UnverifiablePolicy {
    Refuse,
    /// The tenant has `upstream_verifies_digests`.
    LeaveToBackend,
}

impl UnverifiablePolicy {
    /// Succeeds if such an upload may pass unchecked. `digest` is its `HASH/SIZE`.
    pub(in crate::proxy) fn allow(self, digest: impl FnOnce() -> String) -> Result<(), Failure> {
        match self {
            Self::LeaveToBackend => Ok(()),
            Self::Refuse => Err(Failure {
                refusal: Reason::UnverifiableUpload.because(
                    "the gate must verify this caller's uploads, and lacks this digest function or compressor; use SHA-256 or BLAKE3 and zstd, or set the tenant's `upstream_verifies_digests`",
                ),
                digest: Some(digest()),
            }),
        }
    }
}

/// A blob's digest and encoding, as a protobuf request states them.
pub(super) struct Claim<'m> {
    hash: &'m [u8],
    size: u64,
    function: u64,
    compressor: u64,
}

impl<'m> Claim<'m> {
    /// `digest` is a `Digest` message. `function` and `compressor` are values of the API's enums.
    pub(super) fn read(
        digest: &'m [u8],
        function: u64,
        compressor: u64,
    ) -> Result<Self, Malformed> {
        let [hash, size] = wire::singular(digest, [DIGEST_HASH, DIGEST_SIZE])?;
        Ok(Self {
            hash: hash.bytes()?,
            size: size.number()?,
            function,
            compressor,
        })
    }

    /// What to check the data against, or `None` if that is left to the backend.
    pub(super) fn expected(
        &self,
        lacking: UnverifiablePolicy,
    ) -> Result<Option<(Digest, Compressor)>, Failure> {
        let text = || fields::digest_text(self.hash, self.size);
        let (Some(function), Some(compressor)) = (
            Function::from_number(self.function, self.hash.len()),
            Compressor::from_number(self.compressor),
        ) else {
            return lacking.allow(text).map(|()| None);
        };
        let digest = Digest::parse(function, self.hash, self.size).ok_or_else(|| Failure {
            refusal: Reason::DigestMismatch.because(
                "no data can match this digest; send 64 lowercase hexadecimal digits and a size of 0 or more",
            ),
            digest: Some(text()),
        })?;
        Ok(Some((digest, compressor)))
    }
}

pub(super) fn mismatch(digest: Digest, mismatch: Mismatch) -> Failure {
    Failure {
        refusal: Reason::DigestMismatch.because(format!(
            "blob {digest} is refused, since {mismatch}; check whether a file changed during the build"
        )),
        digest: Some(digest.to_string()),
    }
}

pub(super) fn malformed(Malformed: Malformed) -> Refusal {
    Reason::MalformedRequest
        .because("the upload is not well-formed protobuf, or it repeats a field; send each once")
}
