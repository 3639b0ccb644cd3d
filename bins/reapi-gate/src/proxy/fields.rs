//! Reading single fields of requests, other than the instance name: digests, sizes and ids.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use http::HeaderMap;

use super::wire::{self, Malformed, Value};
use crate::audit::ActionFacts;
use crate::base::clip;
use crate::policy::header::REQUEST_METADATA;

// Field numbers of `UpdateActionResultRequest`, `RequestMetadata` and `BatchUpdateBlobsRequest`.
pub(super) const ACTION_DIGEST: u32 = 2;
const INVOCATION_ID: u32 = 3;
const BLOBS: u32 = 2;
// Of one of those blobs.
const BLOB_DIGEST: u32 = 1;
const BLOB_DATA: u32 = 2;
// Of `Digest`.
pub(super) const DIGEST_HASH: u32 = 1;
pub(super) const DIGEST_SIZE: u32 = 2;
// Of both requests that publish build events.
const PROJECT_ID: u32 = 6;

/// The length of the longest hash, SHA-512, in hexadecimal.
const MAX_HASH_BYTES: usize = 128;

/// What the audit log records of an `UpdateActionResultRequest`: the action and the build's id.
pub(super) fn action_facts(message: &[u8], headers: &HeaderMap) -> Result<ActionFacts, Malformed> {
    Ok(ActionFacts {
        action_digest: digest(message, ACTION_DIGEST)?.map(|(hash, size)| digest_text(hash, size)),
        invocation_id: invocation_id(headers),
    })
}

/// `HASH/SIZE`, for the audit log. A hash that is too long is cut short.
pub(super) fn digest_text(hash: &[u8], size: u64) -> String {
    let hash = &hash[..hash.len().min(MAX_HASH_BYTES)];
    format!("{}/{size}", String::from_utf8_lossy(hash))
}

/// Appends a `Digest` as field `number`.
pub(super) fn put_digest(out: &mut Vec<u8>, number: u32, hash: &str, size: u64) {
    let mut digest = Vec::with_capacity(hash.len() + 16);
    wire::put_bytes(&mut digest, DIGEST_HASH, hash.as_bytes());
    if size != 0 {
        wire::put_number(&mut digest, DIGEST_SIZE, size);
    }
    wire::put_bytes(out, number, &digest);
}

fn invocation_id(headers: &HeaderMap) -> Option<String> {
    let encoded = headers.get(REQUEST_METADATA)?.to_str().ok()?;
    let metadata = BASE64.decode(encoded.trim_end_matches('=')).ok()?;
    let id = text(&metadata, INVOCATION_ID)
        .ok()
        .filter(|id| !id.is_empty())?;
    Some(clip(id).to_owned())
}

/// A build event's project, which Bazel sets from `--bes_instance_name`.
pub(super) fn project(message: &[u8]) -> Result<&str, Malformed> {
    text(message, PROJECT_ID)
}

/// The size of the largest blob in a `BatchUpdateBlobsRequest`, as declared or as sent.
pub(super) fn largest_blob(message: &[u8]) -> Result<u64, Malformed> {
    let mut largest = 0;
    wire::each(message, |field| {
        if let (BLOBS, Value::Bytes(blob)) = (field.number, field.value) {
            let declared = digest(blob, BLOB_DIGEST)?.map_or(0, |(_, size)| size);
            let sent = match wire::last(blob, BLOB_DATA)? {
                Some(Value::Bytes(data)) => data.len() as u64,
                _ => 0,
            };
            largest = largest.max(declared).max(sent);
        }
        Ok(())
    })?;
    Ok(largest)
}

/// How many bytes of data a `WriteRequest` carries.
pub(super) fn written(message: &[u8]) -> Result<u64, Malformed> {
    let mut total = 0;
    wire::each(message, |field| {
        if let (2.., Value::Bytes(data)) = (field.number, field.value) {
            total += data.len() as u64;
        }
        Ok(())
    })?;
    Ok(total)
}

fn text(message: &[u8], number: u32) -> Result<&str, Malformed> {
    match wire::last(message, number)? {
        Some(Value::Bytes(bytes)) => str::from_utf8(bytes).map_err(|_| Malformed),
        _ => Ok(""),
    }
}

/// The hash and size of the `Digest` in field `number`. If the field is repeated, its values are
/// merged, as a protobuf parser would do.
pub(super) fn digest(message: &[u8], number: u32) -> Result<Option<(&[u8], u64)>, Malformed> {
    let mut found = None;
    wire::each(message, |field| match field.value {
        Value::Bytes(digest) if field.number == number => {
            let (hash, size) = found.get_or_insert((&[][..], 0));
            wire::each(digest, |part| {
                match (part.number, part.value) {
                    (DIGEST_HASH, Value::Bytes(bytes)) => *hash = bytes,
                    (DIGEST_SIZE, Value::Number(number)) => *size = number,
                    _ => {}
                }
                Ok(())
            })
        }
        _ => Ok(()),
    })?;
    Ok(found)
}
