//! The state that calls share: per loaded config, and per worker thread.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hallpass_core::Context;

use super::limits::{Activity, Memory, Peers};
use super::operation::OperationNames;
use super::route::Route;
use crate::audit::{Batch, Record};
use crate::config::PeerLimits;
use crate::metrics::Metrics;
use crate::policy::{Policy, Refusal, Tenant};
use crate::token::Verifier;

/// Everything that serving a call needs from one version of the config.
pub(crate) struct Proxy {
    pub(crate) policy: Policy,
    pub(crate) verifier: Verifier,
    pub(crate) routes: BTreeMap<Tenant, Route>,
    pub(crate) operations: OperationNames,
    pub(crate) max_message_bytes: u32,
    /// The timeout for a connection that has no calls, and for a request that sends no data.
    pub(crate) idle_time: Duration,
    pub(crate) memory: Arc<Memory>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) peer_limits: PeerLimits,
}

impl Proxy {
    /// Counts one `activity` against the rate limit of the address `peer`, and fails past the limit.
    pub(crate) fn limit_peer(
        &self,
        peer: IpAddr,
        activity: Activity,
        record: &mut Record<'_>,
    ) -> Result<(), Refusal> {
        self.peers.admit(&self.peer_limits, peer, activity, record)
    }
}

/// What the calls on one worker thread share.
pub(crate) struct WorkerContext {
    /// The worker's number, which selects its own connections to each upstream.
    pub(crate) index: usize,
    pub(crate) cx: Context,
    pub(crate) audit: Batch,
    pub(crate) metrics: Arc<Metrics>,
}
