//! Answers `GetCapabilities` for the gate's own store. A later stage narrows the answer to what the
//! caller may do.

use super::batch::MAX_BATCH_BYTES;
use crate::digest::Function;
use crate::proxy::messages::Frame;
use crate::proxy::wire::{Malformed, put_bytes, put_number};

// Field numbers of `ServerCapabilities`.
const CACHE: u32 = 1;
const LOW_VERSION: u32 = 4;
const HIGH_VERSION: u32 = 5;
// Of `CacheCapabilities`.
const DIGEST_FUNCTIONS: u32 = 1;
const UPDATE: u32 = 2;
const MAX_BATCH: u32 = 4;
const ABSOLUTE_SYMLINKS: u32 = 5;
const COMPRESSORS: u32 = 6;
const BATCH_UPDATE_COMPRESSORS: u32 = 7;
// Of `ActionCacheUpdateCapabilities` and `SemVer`.
const UPDATE_ENABLED: u32 = 1;
const MAJOR: u32 = 1;
const MINOR: u32 = 2;
// Values of `SymlinkAbsolutePathStrategy` and `Compressor`.
const ALLOWED: u64 = 2;
const ZSTD: u8 = 1;

pub(super) fn response() -> Result<Frame, Malformed> {
    let message = |fields: &[(u32, u64)]| {
        let mut out = Vec::new();
        for &(number, value) in fields {
            put_number(&mut out, number, value);
        }
        out
    };
    let mut cache = message(&[(MAX_BATCH, MAX_BATCH_BYTES), (ABSOLUTE_SYMLINKS, ALLOWED)]);
    // A list of small numbers is packed with one byte for each.
    let functions = [Function::Sha256, Function::Blake3].map(|function| function as u8);
    put_bytes(&mut cache, DIGEST_FUNCTIONS, &functions);
    put_bytes(&mut cache, UPDATE, &message(&[(UPDATE_ENABLED, 1)]));
    put_bytes(&mut cache, COMPRESSORS, &[ZSTD]);
    put_bytes(&mut cache, BATCH_UPDATE_COMPRESSORS, &[ZSTD]);
    Frame::build(64, |out| {
        put_bytes(out, CACHE, &cache);
        put_bytes(out, LOW_VERSION, &message(&[(MAJOR, 2)]));
        put_bytes(out, HIGH_VERSION, &message(&[(MAJOR, 2), (MINOR, 3)]));
        Ok(())
    })
}
