//! Reading the fields that the calls have in common, and writing digests.
//!
//! Messages are read in place. Decoding them into structs would let a request of many empty
//! entries take many times its size in memory.

use super::failed::Failed;
use crate::digest::{Digest, Function};
use crate::proxy::fields::{self, DIGEST_HASH, DIGEST_SIZE};
use crate::proxy::wire::{self, Malformed, Value};

/// The length of a hash in hexadecimal digits, for both of the store's digest functions.
const HASH_DIGITS: usize = 64;
/// The most bytes that a digest takes as a field of a message.
pub(super) const DIGEST_FIELD_BYTES: usize = 80;

/// The integer in field `number`, or 0. A negative one comes out as a very large one.
pub(super) fn number(message: &[u8], number: u32) -> Result<u64, Malformed> {
    match wire::last(message, number)? {
        Some(Value::Number(value)) => Ok(value),
        None => Ok(0),
        Some(_) => Err(Malformed),
    }
}

/// The bytes in field `number`, or none.
pub(super) fn bytes(message: &[u8], number: u32) -> Result<&[u8], Malformed> {
    match wire::last(message, number)? {
        Some(Value::Bytes(value)) => Ok(value),
        None => Ok(&[]),
        Some(_) => Err(Malformed),
    }
}

/// Calls `visit` with each value of the repeated field `number`, until it fails.
pub(super) fn each_value<'a>(
    message: &'a [u8],
    number: u32,
    mut visit: impl FnMut(&'a [u8]) -> Result<(), Failed>,
) -> Result<(), Failed> {
    for field in wire::fields(message) {
        let field = field?;
        match field.value {
            _ if field.number != number => {}
            Value::Bytes(value) => visit(value)?,
            _ => return Err(Malformed.into()),
        }
    }
    Ok(())
}

/// The digest function in field `field`.
pub(super) fn function(message: &[u8], field: u32) -> Result<Function, Failed> {
    Function::from_number(number(message, field)?, HASH_DIGITS).ok_or_else(invalid_digest)
}

/// Reads a serialized `Digest`.
pub(super) fn parse_digest(function: Function, message: &[u8]) -> Result<Digest, Failed> {
    let [hash, size] = wire::singular(message, [DIGEST_HASH, DIGEST_SIZE])?;
    checked_digest(function, hash.bytes()?, size.number()?)
}

/// The digest in field `number`. One that is empty counts as absent.
pub(super) fn digest(
    function: Function,
    message: &[u8],
    number: u32,
) -> Result<Option<Digest>, Failed> {
    match fields::digest(message, number)? {
        None | Some(([], 0)) => Ok(None),
        Some((hash, size)) => checked_digest(function, hash, size).map(Some),
    }
}

pub(super) fn required_digest(
    function: Function,
    message: &[u8],
    number: u32,
) -> Result<Digest, Failed> {
    digest(function, message, number)?.ok_or_else(|| Failed::invalid("a digest is missing"))
}

fn checked_digest(function: Function, hash: &[u8], size: u64) -> Result<Digest, Failed> {
    Digest::parse(function, hash, size).ok_or_else(invalid_digest)
}

pub(super) fn invalid_digest() -> Failed {
    Failed::invalid(
        "the store takes only SHA-256 and BLAKE3 digests, with 64 lowercase hexadecimal digits and a size of 0 or more",
    )
}

/// Appends `digest` to `out` as field `number`.
pub(super) fn put_digest(out: &mut Vec<u8>, number: u32, digest: &Digest) {
    let mut digits = [0; HASH_DIGITS];
    let _ = hex::encode_to_slice(digest.hash, &mut digits);
    let hash = str::from_utf8(&digits).unwrap_or_default();
    fields::put_digest(out, number, hash, digest.size);
}
