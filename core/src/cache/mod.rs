//! A cache on disk that any number of processes share.
//!
//! Every value is first looked up in the cache. After a miss, the process takes the entry's lock,
//! looks again, and only then fetches and stores the value. There are three types of entry: tokens
//! ([`obtain`]), other secrets together with remembered failures ([`obtain_secret`]), and markers
//! that only say that something was observed.

mod entry;
mod fallback;
mod fill;
mod key;
mod marker;
mod outage;
mod outcome;
mod recheck;
mod secrets;
mod store;
mod tokens;

pub(crate) use fallback::obtain_or_fall_back;
pub use key::Key;
pub(crate) use marker::Marker;
pub use outage::unless_down;
pub use outcome::ExpiringSecret;
pub(crate) use recheck::{Revocable, next_recheck, obtain_unrevoked};
pub use secrets::{Failures, obtain_secret};
pub(crate) use store::clear;
pub(crate) use tokens::{Source, obtain};
