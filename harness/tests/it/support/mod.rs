//! What the end-to-end tests share: private homes, running and snapshotting, and the real tools.

mod authority;
mod process;
mod run;
mod sandbox;
mod tools;

pub(crate) use authority::Authority;
pub(crate) use process::{Group, wait_until};
pub(crate) use run::{FILTERS, Ran, Run, snapshot, wrapped};
pub(crate) use sandbox::{Sandbox, binary, closed_port, repository};
#[allow(unused_imports)]
pub(crate) use tools::Program;
pub(crate) use tools::{
    Bazel, Casd, gcloud_log_in, in_loopback_namespace, skip, tool, tools_folder,
};

/// Starts the HTTP mocks.
pub(crate) fn harness() -> hallpass_harness::Harness {
    hallpass_harness::Harness::start().unwrap()
}
