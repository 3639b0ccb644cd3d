//! Sockets, batching and TLS, for connections from callers and to backends. Nothing here depends on
//! tenants or on the config.

pub(crate) mod batched;
mod buffer;
mod frames;
pub(crate) mod grpc;
pub(crate) mod socket;
pub(crate) mod tls;

use crate::base::cant_start;

/// A single-threaded Tokio runtime, with I/O and timers.
pub(crate) fn runtime() -> hallpass_core::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(cant_start)
}

/// A single-threaded Tokio runtime with timers only. The I/O driver would use four file
/// descriptors.
pub(crate) fn timers() -> hallpass_core::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .map_err(cant_start)
}
