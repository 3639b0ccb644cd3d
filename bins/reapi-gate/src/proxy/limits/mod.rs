//! What keeps one tenant or one peer from using up the gate. The counts outlast a reload.

mod memory;
mod peers;
mod rate;
mod tenant;

pub(crate) use memory::{Account, Charge, Memory};
pub(crate) use peers::{Activity, Peers};
pub(crate) use tenant::{InFlight, Quota};
