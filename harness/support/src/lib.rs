//! What the end-to-end tests share: private homes, running and snapshotting, and the real tools.
#![allow(missing_docs, clippy::new_without_default)]
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod authority;
mod daemon;
pub mod gate;
mod google;
mod keychain;
pub mod manual;
mod process;
mod programs;
mod run;
mod sandbox;
mod tools;

pub use authority::Authority;
pub use daemon::Daemon;
pub use google::{configure_gcloud, with_browser};
pub use keychain::SecretService;
pub use process::{Group, wait_until};
pub use programs::repository;
pub use programs::{PROGRAMS, binaries, binary};
pub use run::{FILTERS, Ran, Run, wrapped};
pub use sandbox::{Sandbox, closed_port};
pub use tools::{
    Bazel, Casd, Program, gcloud_log_in, in_loopback_namespace, skip, tool, tools_folder,
};

/// Starts the HTTP mocks.
pub fn harness() -> hallpass_harness::Harness {
    hallpass_harness::Harness::start().unwrap()
}
