//! Decides whether a module's plan gets the result `waits`.
//!
//! A plan reads other modules' outputs as they are now, and not as they will be once those modules'
//! plans are applied. So it may be incomplete, or may fail only because they haven't been applied
//! yet.

mod overlay;
mod pending;
mod trial;

pub(super) use pending::Pending;
