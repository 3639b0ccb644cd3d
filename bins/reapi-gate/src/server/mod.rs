//! The listener, its worker threads and their connections.

mod accept;
pub(crate) mod batched;
mod connection;
mod gate;
mod routes;
pub(crate) mod socket;
mod worker;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
pub use gate::Gate;
use hallpass_core::{Context, Error, ErrorKind};
use tokio::sync::{Notify, watch};
pub(crate) use worker::Worker;

use crate::audit::Log;
use crate::cell::Cell;
use crate::exchange::Spent;
use crate::metrics::Metrics;
use crate::policy::{Reason, Refusal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Serving,
    /// Calls in flight may finish.
    Draining,
    Stopped,
}

/// What all threads of a gate share, and what outlasts a reload.
pub(crate) struct Shared {
    pub(crate) cx: Context,
    pub(crate) cell: ArcSwap<Cell>,
    pub(crate) metrics: Metrics,
    audit: Arc<Log>,
    spent: Mutex<Spent>,
    phase: watch::Sender<Phase>,
    /// Asks connections that carry no call to make room.
    crowded: Notify,
}

impl Shared {
    /// Refuses work that couldn't be audited.
    pub(crate) fn check_audit(&self) -> Result<(), Refusal> {
        if self.audit.is_full() {
            self.metrics.unaudited.inc();
            return Err(Reason::Unavailable
                .because("the gate can't write its audit log; try again, or see its log"));
        }
        Ok(())
    }

    /// Ends once the gate has come as far as `phase`.
    async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }
}

pub(crate) fn cant_start(error: std::io::Error) -> Error {
    Error::new(
        ErrorKind::Io,
        format!("can't start: {error}"),
        "check the limits on threads and open files",
    )
}

/// A runtime that stays on the thread that runs it.
pub(crate) fn runtime() -> hallpass_core::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(cant_start)
}
