//! The types that all mocks share: requests, replies, faults, keys and the call log.

mod background;
pub(crate) mod behavior;
pub(crate) mod clock;
mod endpoint;
pub(crate) mod fault;
mod issued;
pub(crate) mod key;
pub(crate) mod log;
mod reply;
mod request;

use std::io;
use std::path::Path;

use hallpass_core::internal::files;

pub(crate) use background::Background;
pub use endpoint::Endpoint;
pub(crate) use issued::Issued;
pub(crate) use reply::{Answer, Reply};
pub(crate) use request::{Fields, Request};

/// Locks `mutex`, ignoring poisoning, so that one panic doesn't stop the mocks.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Replaces a file whole, so that a client never reads half of it.
pub(crate) fn write_private(path: &Path, contents: impl AsRef<[u8]>) -> io::Result<()> {
    let created = path.parent().map_or(Ok(()), files::create_folder);
    created
        .and_then(|()| files::write_unshared(path, contents.as_ref()))
        .map_err(io::Error::other)
}
