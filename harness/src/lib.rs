//! Strict mocks of Google, GitHub Actions and Kubernetes, and a remote cache behind the real
//! `reapi-gate`, for tests with no cloud account.
//!
//! A [`Harness`] listens on a free loopback port until it is dropped. Its mocks verify signatures,
//! audiences, scopes, expiry and who may impersonate whom, and record every call.
//!
//! ```
//! use hallpass_harness::{Endpoint, Fault, Harness, Identity};
//!
//! let harness = Harness::start()?;
//! let folder = tempfile::tempdir()?;
//! let mut plan = std::process::Command::new("tfo");
//! harness.environment(Identity::Developer, folder.path())?.apply(&mut plan);
//! harness.fail(Endpoint::Iam, Fault::Status(503), 1);
//! // Run `plan`, then see who called what.
//! assert!(harness.calls_to(Endpoint::Storage).is_empty());
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Every call blocks. The servers run on threads of their own.

mod aws;
mod behavior;
mod cell;
mod credentials;
mod endpoint;
mod environment;
mod fault;
mod github;
mod google;
mod harness;
mod issuer;
mod key;
mod kubernetes;
mod log;
pub mod names;
mod server;
mod world;

pub use behavior::{Behavior, Consent, Reauthentication};
pub use cell::{Cell, CellOptions};
pub use credentials::{KeyFormat, SubjectSource};
pub use endpoint::Endpoint;
pub use environment::{Environment, Identity};
pub use fault::Fault;
pub use github::Job;
pub use harness::Harness;
pub use issuer::Issuer;
pub use log::Call;

/// Locks `mutex`. A test that panicked shouldn't take the mocks with it.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
