//! The `waits` result. A plan reads other modules' outputs as they are now, and not as those
//! modules' own plans would leave them, so it may be incomplete, or fail only for being early.

mod overlay;
mod pending;
mod trial;

pub(super) use pending::Pending;
