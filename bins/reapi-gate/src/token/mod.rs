//! From an `authorization` header to a verified caller.

mod cache;
mod fetch;
mod jwks;
mod jwt;
mod key;
mod key_set;
mod verifier;

pub(crate) use jwt::{Claims, Jwt};
pub(crate) use key_set::{KeySet, KeySets};
pub(crate) use verifier::{Trusted, Verifier};

/// Seconds since 1970, with their fraction, as JWTs count time.
pub(crate) fn seconds(time: jiff::Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}
