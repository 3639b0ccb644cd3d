//! Strict mocks of Google, GitHub Actions, GitLab and Kubernetes, and a remote cache behind the
//! real `reapi-gate`, for tests with no cloud account.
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

mod cell;
mod harness;
mod mocks;
pub mod names;
mod plumbing;
mod router;

pub use cell::{Cell, CellOptions};
pub use harness::{Environment, Harness, Identity, SubjectSource};
pub use mocks::github::Job;
pub use mocks::issuer::Issuer;
pub use plumbing::Endpoint;
pub use plumbing::behavior::{Barrier, Behavior, Consent, Reauthentication};
pub use plumbing::fault::Fault;
pub use plumbing::key::KeyFormat;
pub use plumbing::log::Call;
pub use tonic::Code as GrpcCode;
