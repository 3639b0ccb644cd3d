//! Limits on memory, call rates and upload rates, which keep one tenant or address from starving
//! the others. Usage is carried over when the config is reloaded.

mod memory;
mod peers;
mod rate;
mod tenant;

pub(crate) use memory::{Account, Charge, Memory};
pub(crate) use peers::{Activity, Peers};
pub(crate) use tenant::{InFlight, Quota};
