//! Verifies JWTs, and keeps their issuers' public keys up to date.

mod cache;
mod fetch;
mod jwks;
mod jwt;
mod key;
mod key_set;
mod verifier;

pub(crate) use jwt::{Claims, Jwt};
pub(crate) use key_set::{KeySet, KeySets};
pub(crate) use verifier::{TrustedIssuer, Verifier};

/// `time` as JWTs write it: seconds since 1970, with a fraction.
pub(crate) fn seconds(time: jiff::Timestamp) -> f64 {
    time.as_millisecond() as f64 / 1000.0
}
