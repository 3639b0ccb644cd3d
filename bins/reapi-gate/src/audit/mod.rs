//! The audit log: one JSON line for each RPC and each exchange.

mod log;
mod record;

pub(crate) use log::{Batch, Log, Sink};
pub(crate) use record::{ActionFacts, Identity, Record};
