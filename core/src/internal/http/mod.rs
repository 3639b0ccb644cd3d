//! The HTTP client. Every call has a deadline and a size limit, follows no redirect, and is retried
//! after a transient failure.
//!
//! Calls block. Each starts its own runtime, so a program that finds its token in the cache never
//! starts one.

mod defaults;
mod reply;
mod request;
mod route;
mod send;
mod transport;

pub(crate) use defaults::{NetworkDefaults, Setting};
pub use reply::{Refusal, Reply};
pub use request::{Request, is_loopback, may_carry_credentials};
pub use send::{probe, send, send_fresh};
pub use transport::client_builder;

pub use crate::error::unusable;
