//! Short-lived credentials for build tools.

mod context;
mod error;
#[doc(hidden)]
pub mod internal;
mod secret;
mod vars;

pub use context::Context;
pub use error::{Error, ErrorKind, Result};
pub use secret::Secret;

/// Property tests run the same few cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
