//! The parts of a call that a backend needs to serve it, whether that is an upstream or the gate's
//! own store.

use http::HeaderMap;

use super::limits::Account;
use super::requests::Requests;
use super::responses::Responses;
use crate::audit::Record;
use crate::policy::Rpc;

/// A call that has been authorized and rewritten. Its first message is passed separately.
pub(super) struct Transfer<'a, 'b> {
    pub(super) rpc: Rpc,
    /// Whether the caller may write the tenant's action cache.
    pub(super) is_trusted: bool,
    /// The number of the worker thread that serves the call.
    pub(super) worker: usize,
    /// Where buffers that are held for the call are charged.
    pub(super) account: &'a Account,
    /// The request's headers, as a backend may see them.
    pub(super) metadata: HeaderMap,
    /// The largest message of a response that may be held whole.
    pub(super) max_response_bytes: u32,
    /// The call's audit row. It is written when the call ends, unless the backend does that sooner.
    pub(super) record: &'b mut Record<'a>,
    pub(super) requests: Requests<'a, 'b>,
    pub(super) responses: Responses<'a, 'b>,
}
