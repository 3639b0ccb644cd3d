//! Per-tenant authorization and token exchange in front of a Bazel remote cache or executor.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cx = hallpass_core::Context::from_process();
//! let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let gate = reapi_gate::Gate::start(&cx, "gate.toml".as_ref(), listener)?;
//! println!("--remote_cache=grpc://{}", gate.address());
//! gate.stop();
//! # Ok(())
//! # }
//! ```

mod audit;
mod cell;
mod command;
mod config;
mod exchange;
mod metrics;
mod policy;
mod proxy;
mod server;
mod tls;
mod token;

#[doc(hidden)]
pub use command::main;
pub use exchange::generate_signing_key;
pub use server::Gate;

/// Writes a line for the operator to stderr.
fn log(line: impl std::fmt::Display) {
    hallpass_core::internal::cli::say(format_args!("reapi-gate: {line}"));
}

/// Locks `mutex`. Nothing that the gate guards is left half-changed by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// The start of text that a caller chose: too little to flood a log or to hold a whole token.
fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(100)]
}

/// Property tests run the same few cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
