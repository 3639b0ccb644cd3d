//! What the connections on one worker thread share. A connection, its calls and their upstream
//! connections all stay on one thread, so forwarding a call wakes no other.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::shared::{Port, Shared};
use crate::audit::Batch;
use crate::proxy::WorkerContext;

pub(super) struct Worker {
    pub(super) context: WorkerContext,
    pub(super) shared: Arc<Shared>,
    pub(super) port: Arc<Port>,
    /// How many connections it serves.
    pub(super) connections: AtomicUsize,
}

impl Worker {
    pub(super) fn new(index: usize, shared: Arc<Shared>, port: Arc<Port>) -> Self {
        let metrics = Arc::clone(&shared.metrics);
        let context = WorkerContext {
            index,
            cx: shared.cx.clone(),
            metrics: Arc::clone(&metrics),
            audit: Batch::new(Arc::clone(&shared.audit), move |decision| {
                metrics.count_request(decision)
            }),
        };
        Self {
            context,
            shared,
            port,
            connections: AtomicUsize::new(0),
        }
    }
}
