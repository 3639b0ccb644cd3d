//! Sockets, batching and TLS, for both sides of the gate. Nothing here knows a tenant or a config.

pub(crate) mod batched;
mod buffer;
mod frames;
pub(crate) mod grpc;
pub(crate) mod socket;
pub(crate) mod tls;

use crate::base::cant_start;

/// A runtime that stays on the thread that runs it.
pub(crate) fn runtime() -> hallpass_core::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(cant_start)
}

/// The same without sockets, whose driver would take four file descriptors.
pub(crate) fn timers() -> hallpass_core::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .map_err(cant_start)
}
