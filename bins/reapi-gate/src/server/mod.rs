//! The listener, its worker threads and their connections.

mod accept;
mod connection;
mod event_loop;
mod explain;
mod gate;
mod health;
mod loaded;
mod reload;
mod routes;
mod shared;
mod watched;
mod worker;

pub use gate::Gate;
pub(crate) use loaded::LoadedConfig;
