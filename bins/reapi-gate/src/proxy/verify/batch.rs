//! Verifying a BatchUpdateBlobs request. One bad blob gets the whole batch refused.

use super::claim::{Claim, Failure, UnverifiablePolicy, mismatch};
use crate::digest::{Compressor, Digest, Verifier};
use crate::policy::Reason;
use crate::proxy::fields::{self, DIGEST_HASH, DIGEST_SIZE};
use crate::proxy::limits::Account;
use crate::proxy::messages::Frame;
use crate::proxy::wire::{self, Malformed, Value};

// Field numbers of `BatchUpdateBlobsRequest`.
const INSTANCE: u32 = 1;
const BLOBS: u32 = 2;
const DIGEST_FUNCTION: u32 = 5;
// Of one of its blobs.
const DIGEST: u32 = 1;
const DATA: u32 = 2;
const COMPRESSOR: u32 = 3;

/// Other calls on the thread get a turn after this many bytes have been hashed.
const BYTES_PER_TURN: usize = 512 << 10;
/// The fixed cost of verifying one blob, as a number of hashed bytes. It is an upper bound.
const BYTES_PER_BLOB: usize = 4 << 10;

struct Blob<'m> {
    /// Its whole message.
    message: &'m [u8],
    data: &'m [u8],
    /// `None` if verifying it is left to the backend.
    expected: Option<(Digest, Compressor)>,
    /// Whether it is uncompressed and has no unknown field, so that it can be forwarded as it is.
    is_plain: bool,
}

/// Checks every blob of `request`. If it can't be forwarded as it is, returns a copy for `instance`
/// that is decompressed and has only the known fields. The blobs may add up to `max_bytes`.
pub(in crate::proxy) async fn verify_batch(
    request: &[u8],
    instance: &str,
    lacking: UnverifiablePolicy,
    max_bytes: u32,
    account: &Account,
) -> Result<Option<Frame>, Failure> {
    let [function] = wire::singular(request, [DIGEST_FUNCTION])?;
    let function = function.number()?;
    let mut is_plain = wire::has_only(request, &[INSTANCE, BLOBS, DIGEST_FUNCTION]);
    let mut expansion = 0u64;
    for blob in blobs(request, function, lacking) {
        let blob = blob?;
        is_plain &= blob.is_plain;
        if let Some((digest, Compressor::Zstd)) = blob.expected {
            expansion = expansion.saturating_add(digest.size);
        }
    }
    if expansion > max_bytes.into() {
        return Err(Reason::TooLarge.because(format!(
            "the batch holds {expansion} bytes once decompressed, which is past the limit of {max_bytes}; send smaller batches, or raise the gate's `max_message_bytes`"
        )).into());
    }

    let mut copy = None;
    if !is_plain {
        let capacity = request.len() + instance.len() + expansion as usize + 64;
        // Count `expansion` a second time, since the decoder's window may hold a copy of the
        // decompressed data.
        let charge = account.charge(capacity + expansion as usize)?;
        let mut out = Frame::start(capacity);
        if !instance.is_empty() {
            wire::put_bytes(&mut out, INSTANCE, instance.as_bytes());
        }
        copy = Some((out, charge));
    }
    let mut work = 0;
    for blob in blobs(request, function, lacking) {
        verify_blob(blob?, copy.as_mut().map(|(out, _)| out), &mut work).await?;
    }
    let Some((mut out, _charge)) = copy else {
        return Ok(None);
    };
    if function != 0 {
        wire::put_number(&mut out, DIGEST_FUNCTION, function);
    }
    Ok(Some(Frame::finish(out)?))
}

fn blobs(
    request: &[u8],
    function: u64,
    lacking: UnverifiablePolicy,
) -> impl Iterator<Item = Result<Blob<'_>, Failure>> {
    wire::fields(request).filter_map(move |field| {
        match field.map(|field| (field.number, field.value)) {
            Ok((BLOBS, Value::Bytes(message))) => Some(read_blob(message, function, lacking)),
            Ok((BLOBS, _)) | Err(Malformed) => Some(Err(Malformed.into())),
            Ok(_) => None,
        }
    })
}

fn read_blob(
    message: &[u8],
    function: u64,
    lacking: UnverifiablePolicy,
) -> Result<Blob<'_>, Failure> {
    let known = [DIGEST, DATA, COMPRESSOR];
    let [digest, data, compressor] = wire::singular(message, known)?;
    let (digest, compressor) = (digest.bytes()?, compressor.number()?);
    let expected = Claim::read(digest, function, compressor)?.expected(lacking)?;
    let has_only_known_fields =
        wire::has_only(message, &known) && wire::has_only(digest, &[DIGEST_HASH, DIGEST_SIZE]);
    Ok(Blob {
        message,
        data: data.bytes()?,
        expected,
        is_plain: expected.is_none() || (compressor == 0 && has_only_known_fields),
    })
}

/// Appends the blob to `copy`, if there is one. `work` counts the bytes since the last yield.
async fn verify_blob(
    blob: Blob<'_>,
    mut copy: Option<&mut Vec<u8>>,
    work: &mut usize,
) -> Result<(), Failure> {
    let Some((digest, compressor)) = blob.expected else {
        if let Some(out) = copy {
            wire::put_bytes(out, BLOBS, blob.message);
        }
        return Ok(());
    };
    if let Some(out) = &mut copy {
        let mut head = Vec::new();
        fields::put_digest(&mut head, DIGEST, &digest.hex(), digest.size);
        wire::put_length(&mut head, DATA, digest.size);
        wire::put_length(out, BLOBS, head.len() as u64 + digest.size);
        out.extend(head);
    }
    let failed = |cause| mismatch(digest, cause);
    let mut verifier = Verifier::new(digest, compressor);
    take_turns(work, BYTES_PER_BLOB).await;
    for mut input in blob.data.chunks(BYTES_PER_TURN) {
        while let Some(plain) = verifier.step(&mut input).map_err(failed)? {
            if let Some(out) = &mut copy {
                out.extend_from_slice(plain);
            }
            take_turns(work, plain.len()).await;
        }
    }
    verifier.finish().map_err(failed)
}

async fn take_turns(work: &mut usize, bytes: usize) {
    *work += bytes;
    if *work >= BYTES_PER_TURN {
        *work = 0;
        tokio::task::yield_now().await;
    }
}
