//! The gRPC proxy. It works on HTTP/2 streams and on protobuf's wire format, and reads or edits
//! only the few fields that it must, so fields that are newer than it pass through.

mod call;
mod capabilities;
pub(crate) mod messages;
mod operation;
mod relay;
mod resource;
mod status;
mod target;
mod uploads;
pub(crate) mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use call::serve;
use hallpass_core::Context;
pub(crate) use operation::OperationNames;
pub(crate) use uploads::Uploads;

use crate::audit::Batch;
use crate::metrics::Metrics;
use crate::policy::{Policy, Tenant};
use crate::token::Verifier;
use crate::upstream::Upstream;

/// What one config says about calls.
pub(crate) struct Proxy {
    pub(crate) policy: Policy,
    pub(crate) verifier: Verifier,
    pub(crate) upstreams: BTreeMap<Tenant, Upstream>,
    pub(crate) operations: OperationNames,
    pub(crate) max_message_bytes: u32,
    /// How long a connection may carry no call, and a request may make no progress.
    pub(crate) idle_time: Duration,
}

/// What a worker thread lends to its calls.
pub(crate) struct Lane {
    pub(crate) index: usize,
    pub(crate) cx: Context,
    pub(crate) audit: Batch,
    pub(crate) metrics: Arc<Metrics>,
}
