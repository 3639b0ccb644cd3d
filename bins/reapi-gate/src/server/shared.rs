//! The state that all of a gate's threads share.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use hallpass_core::Context;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{Notify, watch};

use super::loaded::LoadedConfig;
use super::watched::WatchedFiles;
use crate::audit::Log;
use crate::exchange::UsedTokens;
use crate::metrics::Metrics;
use crate::store::OpenFolders;

/// Where the gate is in its life. It only moves forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Serving,
    /// Calls in flight may finish.
    Draining,
    Stopped,
}

/// What all threads of a gate share. A reload replaces only `loaded`.
pub(super) struct Shared {
    pub(super) cx: Context,
    /// The config file.
    pub(super) path: PathBuf,
    pub(super) workers: usize,
    pub(super) has_admin_port: bool,
    /// Locked for the whole of a reload.
    pub(super) watched: Mutex<WatchedFiles>,
    pub(super) loaded: ArcSwap<LoadedConfig>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) audit: Arc<Log>,
    pub(super) folders: OpenFolders,
    pub(super) spent: Mutex<UsedTokens>,
    pub(super) phase: watch::Sender<Phase>,
}

/// A port that the gate listens on.
pub(super) struct Port {
    /// The admin port has health and metrics alone. It has no TLS, since Kubernetes' probes of gRPC
    /// have none, and stays open through a drain.
    pub(super) is_admin: bool,
    pub(super) connections: Gauge,
    /// Notified when the port is at its connection limit, which makes idle connections close.
    pub(super) crowded: Notify,
}

impl Port {
    /// The phase in which it stops accepting connections.
    pub(super) fn closes_at(&self) -> Phase {
        if self.is_admin {
            Phase::Stopped
        } else {
            Phase::Draining
        }
    }
}

impl Shared {
    /// Waits until the gate is in `phase` or a later one.
    pub(super) async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }
}
