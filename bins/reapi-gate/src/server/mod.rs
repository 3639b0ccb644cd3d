//! The listener, its worker threads and their connections.

mod accept;
mod connection;
mod explain;
mod gate;
mod health;
mod loaded;
mod reload;
mod routes;
mod watched;
mod worker;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
pub use gate::Gate;
use hallpass_core::Context;
pub(crate) use loaded::Loaded;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Notify, watch};
use watched::Watched;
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
    /// The config file.
    path: PathBuf,
    workers: usize,
    has_admin_port: bool,
    /// ExpiringSecret for the whole of a reload.
    watched: Mutex<Watched>,
    loaded: ArcSwap<Loaded>,
    metrics: Arc<Metrics>,
    audit: Arc<Log>,
    spent: Mutex<Spent>,
    phase: watch::Sender<Phase>,
}

/// A port that the gate listens on.
struct Port {
    /// The admin port has health and metrics alone. It has no TLS, since Kubernetes' probes of gRPC
    /// have none, and stays open through a drain.
    is_admin: bool,
    connections: Gauge,
    /// Asks connections that carry no call to make room.
    crowded: Notify,
}

impl Port {
    /// When it takes no more connections.
    fn closes_at(&self) -> Phase {
        if self.is_admin {
            Phase::Stopped
        } else {
            Phase::Draining
        }
    }
}

impl Shared {
    /// Ends once the gate has come as far as `phase`.
    async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }
}
