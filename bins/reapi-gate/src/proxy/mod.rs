//! The gRPC proxy. It works on HTTP/2 streams and on protobuf's wire format, and reads or edits
//! only the few fields that it must, so fields that are newer than it pass through.

mod admission;
mod call;
mod capabilities;
mod connection;
mod fields;
mod inflow;
pub(crate) mod limits;
pub(crate) mod messages;
mod metadata;
mod operation;
mod relay;
mod reply;
mod resource;
mod route;
mod target;
mod upload;
pub(crate) mod wire;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use call::serve;
pub(crate) use connection::CallerConnection;
use hallpass_core::Context;
use limits::{Activity, Memory, Peers};
pub(crate) use metadata::own_metadata;
pub(crate) use operation::OperationNames;
pub(crate) use reply::Reply;
pub(crate) use route::Route;

use crate::audit::{Batch, Record};
use crate::config::PeerLimits;
use crate::metrics::Metrics;
use crate::policy::{Policy, Refusal, Tenant};
use crate::token::Verifier;

/// What one config says about calls.
pub(crate) struct Proxy {
    pub(crate) policy: Policy,
    pub(crate) verifier: Verifier,
    pub(crate) routes: BTreeMap<Tenant, Route>,
    pub(crate) operations: OperationNames,
    pub(crate) max_message_bytes: u32,
    /// How long a connection may carry no call, and a request may make no progress.
    pub(crate) idle_time: Duration,
    pub(crate) memory: Arc<Memory>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) peer_limits: PeerLimits,
}

impl Proxy {
    /// Counts one `activity` of `peer`, and refuses it past the limit.
    pub(crate) fn limit_peer(
        &self,
        peer: IpAddr,
        activity: Activity,
        record: &mut Record<'_>,
    ) -> Result<(), Refusal> {
        self.peers.admit(&self.peer_limits, peer, activity, record)
    }
}

/// What a worker thread lends to its calls.
pub(crate) struct WorkerContext {
    pub(crate) index: usize,
    pub(crate) cx: Context,
    pub(crate) audit: Batch,
    pub(crate) metrics: Arc<Metrics>,
}
