//! What all calls on one HTTP/2 connection from a caller share.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use http::HeaderValue;

pub(crate) struct CallerConnection {
    /// The caller's IP address.
    pub(super) peer: IpAddr,
    /// `peer` as the value of `x-forwarded-for`.
    pub(super) forwarded_for: Option<HeaderValue>,
    uploads: AtomicU32,
}

/// Counts as one of a connection's uploads until it is dropped.
pub(super) struct Upload<'a>(&'a CallerConnection);

impl CallerConnection {
    pub(crate) fn new(peer: IpAddr) -> Self {
        Self {
            peer,
            forwarded_for: peer.to_string().try_into().ok(),
            uploads: AtomicU32::new(0),
        }
    }

    /// How many streaming requests are being relayed. The connection's flow-control window grows
    /// with it.
    pub(crate) fn uploads(&self) -> u32 {
        self.uploads.load(Relaxed)
    }

    pub(super) fn add_upload(&self) -> Upload<'_> {
        self.uploads.fetch_add(1, Relaxed);
        Upload(self)
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.0.uploads.fetch_sub(1, Relaxed);
    }
}
