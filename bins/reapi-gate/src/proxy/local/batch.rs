//! `FindMissingBlobs`, `BatchReadBlobs` and `BatchUpdateBlobs`.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::failed::Failed;
use super::request::{self, DIGEST_FIELD_BYTES, each_value, put_digest};
use super::session::{BLOBS_AT_ONCE, Session};
use crate::digest::{Compressor, Digest, Function};
use crate::policy::Code;
use crate::proxy::messages::Frame;
use crate::proxy::wire::{put_bytes, put_number};

/// The most data in one batch. It leaves room for digests within gRPC's usual limit of 4 MiB.
pub(super) const MAX_BATCH_BYTES: u64 = (4 << 20) - (64 << 10);

// Field numbers of the three requests.
const ITEMS: u32 = 2;
const FIND_FUNCTION: u32 = 3;
const READ_FUNCTION: u32 = 4;
const UPDATE_FUNCTION: u32 = 5;
// Of their responses.
const MISSING: u32 = 2;
const RESPONSES: u32 = 1;
// Of one blob in a batch.
const DIGEST: u32 = 1;
const DATA: u32 = 2;
const COMPRESSOR: u32 = 3;
const READ_STATUS: u32 = 3;
const UPDATE_STATUS: u32 = 2;
// Of `google.rpc.Status`.
const CODE: u32 = 1;
const MESSAGE: u32 = 2;

pub(super) async fn find_missing(session: Session<'_>, request: &[u8]) -> Result<Frame, Failed> {
    // The parsed digests take less room than the request.
    let _digests = session.account.charge(request.len())?;
    let digests = digests(request, request::function(request, FIND_FUNCTION)?)?;
    let missing = session.store.missing(digests, session.origin).await?;
    Ok(Frame::build(missing.len() * DIGEST_FIELD_BYTES, |out| {
        (missing.iter()).for_each(|digest| put_digest(out, MISSING, digest));
        Ok(())
    })?)
}

/// The blobs are sent uncompressed, which every client must accept.
pub(super) async fn read(session: Session<'_>, request: &[u8]) -> Result<Frame, Failed> {
    let _digests = session.account.charge(4 * request.len())?;
    let digests = digests(request, request::function(request, READ_FUNCTION)?)?;
    let total = check_total(digests.iter().map(|digest| digest.size))?;
    let blobs = session.read_blobs(&digests).await?;
    let capacity = total + digests.len() * (DIGEST_FIELD_BYTES + 32);
    Ok(Frame::build(capacity, |out| {
        let mut response = Vec::new();
        for (digest, blob) in digests.iter().zip(blobs) {
            response.clear();
            put_digest(&mut response, DIGEST, digest);
            match blob {
                Some(data) => {
                    put_bytes(&mut response, DATA, &data);
                    put_status(&mut response, READ_STATUS, Code::Ok, "");
                }
                None => put_status(&mut response, READ_STATUS, Code::NotFound, "no such blob"),
            }
            put_bytes(out, RESPONSES, &response);
        }
        Ok(())
    })?)
}

/// Each blob succeeds or fails by itself, unless the store can't be reached.
pub(super) async fn update(session: Session<'_>, request: &[u8]) -> Result<Frame, Failed> {
    let function = request::function(request, UPDATE_FUNCTION)?;
    let (mut blobs, mut charge) = (Vec::new(), session.account.charge(0)?);
    each_value(request, ITEMS, |blob| {
        // Charge for the blob's entry in `blobs`, and for its part of the response.
        charge.grow(512)?;
        let compressor = Compressor::from_number(request::number(blob, COMPRESSOR)?);
        let digest = request::required_digest(function, blob, DIGEST)?;
        blobs.push((digest, compressor, request::bytes(blob, DATA)?));
        Ok(())
    })?;
    check_total(blobs.iter().map(|(_, _, data)| data.len() as u64))?;
    let blobs = &blobs;
    let store = |at: usize| async move {
        let (digest, compressor, data) = blobs[at];
        let (code, message) = match compressor {
            None => (Code::InvalidArgument, "the only compressor is zstd".into()),
            Some(compressor) => match session.write_blob(digest, compressor, data).await {
                Ok(()) => (Code::Ok, String::new()),
                Err(Failed::Mismatch(why)) => (Code::InvalidArgument, why.to_string()),
                Err(Failed::Status(code, message)) => (code, message),
                Err(broken) => return Err(broken),
            },
        };
        let mut response = Vec::new();
        put_digest(&mut response, DIGEST, &digest);
        put_status(&mut response, UPDATE_STATUS, code, &message);
        Ok(response)
    };
    let stored = stream::iter(0..blobs.len()).map(store);
    let responses: Vec<_> = stored.buffered(BLOBS_AT_ONCE).try_collect().await?;
    Ok(Frame::build(responses.len() * 96, |out| {
        (responses.iter()).for_each(|response| put_bytes(out, RESPONSES, response));
        Ok(())
    })?)
}

fn digests(request: &[u8], function: Function) -> Result<Vec<Digest>, Failed> {
    let mut digests = Vec::with_capacity(request.len() / DIGEST_FIELD_BYTES);
    each_value(request, ITEMS, |digest| {
        digests.push(request::parse_digest(function, digest)?);
        Ok(())
    })?;
    Ok(digests)
}

fn check_total(sizes: impl Iterator<Item = u64>) -> Result<usize, Failed> {
    match sizes.fold(0, u64::saturating_add) {
        total @ ..=MAX_BATCH_BYTES => Ok(total as usize),
        total => Err(Failed::invalid(format!(
            "a batch of {total} bytes is past the limit of {MAX_BATCH_BYTES}; split it, or use ByteStream"
        ))),
    }
}

fn put_status(out: &mut Vec<u8>, number: u32, code: Code, message: &str) {
    let mut status = Vec::new();
    if code != Code::Ok {
        put_number(&mut status, CODE, code as u64);
        put_bytes(&mut status, MESSAGE, message.as_bytes());
    }
    put_bytes(out, number, &status);
}
