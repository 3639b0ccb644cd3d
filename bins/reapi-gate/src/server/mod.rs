//! The listener, its worker threads and their connections.

mod accept;
mod connection;
mod gate;
mod loaded;
mod rights;
mod routes;
mod worker;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
pub use gate::Gate;
use hallpass_core::Context;
pub(crate) use loaded::Loaded;
use tokio::sync::{Notify, watch};
use worker::Worker;

use crate::audit::Log;
use crate::exchange::Spent;
use crate::metrics::Metrics;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Serving,
    /// Calls in flight may finish.
    Draining,
    Stopped,
}

/// What all threads of a gate share, and what outlasts a reload.
struct Shared {
    cx: Context,
    loaded: ArcSwap<Loaded>,
    metrics: Arc<Metrics>,
    audit: Arc<Log>,
    spent: Mutex<Spent>,
    phase: watch::Sender<Phase>,
    /// Asks connections that carry no call to make room.
    crowded: Notify,
}

impl Shared {
    /// Ends once the gate has come as far as `phase`.
    async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }
}
