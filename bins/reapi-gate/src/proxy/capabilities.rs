//! Rewriting a backend's `ServerCapabilities` to what one caller can do through this gate.

use super::wire::{self, Malformed, Value};

/// What the gate allows one caller.
pub(super) struct CallerCapabilities {
    pub(super) may_update: bool,
    pub(super) may_execute: bool,
    /// Whether to claim version 2.0 of the API as the oldest that is supported.
    pub(super) api_2_0: bool,
    pub(super) max_message_bytes: u32,
    /// The `ExecutionCapabilities` of a separate executor, which replace those of the cache.
    pub(super) executor: Option<Vec<u8>>,
}

// Field numbers of `ServerCapabilities`.
const CACHE: u32 = 1;
const EXECUTION: u32 = 2;
const DEPRECATED_VERSION: u32 = 3;
const LOW_VERSION: u32 = 4;
// Of `CacheCapabilities`.
const UPDATE: u32 = 2;
const MAX_BATCH_BYTES: u32 = 4;
/// Support for SplitBlob and SpliceBlob, which the gate doesn't serve, and their parameters.
const CHUNKING: std::ops::RangeInclusive<u32> = 9..=12;
// Of `ActionCacheUpdateCapabilities`, `ExecutionCapabilities` and `SemVer`.
const UPDATE_ENABLED: u32 = 1;
const EXEC_ENABLED: u32 = 2;
const MAJOR: u32 = 1;

/// The largest message that a gRPC server accepts unless it is configured otherwise.
const USUAL_MESSAGE_BYTES: u32 = 4 << 20;

impl CallerCapabilities {
    /// Appends the edited `message` to `out`.
    pub(super) fn rewrite(&self, message: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        wire::each(message, |field| {
            match (field.number, field.value) {
                (CACHE, Value::Bytes(cache)) => wire::put_bytes(out, CACHE, &self.cache(cache)?),
                (EXECUTION, _) if self.executor.is_some() => {}
                (EXECUTION, Value::Bytes(execution)) if !self.may_execute => {
                    wire::put_bytes(out, EXECUTION, &without(execution, EXEC_ENABLED)?);
                }
                (DEPRECATED_VERSION | LOW_VERSION, _) if self.api_2_0 => {}
                _ => out.extend_from_slice(field.raw),
            }
            Ok(())
        })?;
        if let Some(execution) = &self.executor {
            wire::put_bytes(out, EXECUTION, execution);
        }
        if self.api_2_0 {
            let mut version = Vec::new();
            wire::put_number(&mut version, MAJOR, 2);
            wire::put_bytes(out, LOW_VERSION, &version);
        }
        Ok(())
    }

    fn cache(&self, message: &[u8]) -> Result<Vec<u8>, Malformed> {
        // The batch size counts only blobs, so a quarter of a message is left for their digests.
        let fitting = |message_bytes: u32| u64::from(message_bytes) / 4 * 3;
        // A backend that states no limit still has gRPC's own. Clients then keep within that, but
        // they fill their batches up to any limit that they are told.
        let (mut out, mut limit) = (Vec::new(), fitting(USUAL_MESSAGE_BYTES));
        wire::each(message, |field| {
            match (field.number, field.value) {
                (UPDATE, Value::Bytes(update)) if !self.may_update => {
                    wire::put_bytes(&mut out, UPDATE, &without(update, UPDATE_ENABLED)?);
                }
                (MAX_BATCH_BYTES, Value::Number(size)) if size.cast_signed() > 0 => limit = size,
                (MAX_BATCH_BYTES, _) => {}
                (number, _) if CHUNKING.contains(&number) => {}
                _ => out.extend_from_slice(field.raw),
            }
            Ok(())
        })?;
        let limit = limit.min(fitting(self.max_message_bytes));
        wire::put_number(&mut out, MAX_BATCH_BYTES, limit);
        Ok(out)
    }
}

/// The `ExecutionCapabilities` in an executor's `ServerCapabilities`.
pub(super) fn of_executor(message: &[u8]) -> Result<Vec<u8>, String> {
    let found = wire::singular(message, [EXECUTION]).and_then(|[execution]| execution.bytes());
    found
        .map(<[u8]>::to_vec)
        .map_err(|Malformed| "it sent a malformed message".to_owned())
}

/// A copy of `message` without its field `number`.
fn without(message: &[u8], number: u32) -> Result<Vec<u8>, Malformed> {
    let mut out = Vec::new();
    wire::each(message, |field| {
        if field.number != number {
            out.extend_from_slice(field.raw);
        }
        Ok(())
    })?;
    Ok(out)
}
