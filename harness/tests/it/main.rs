//! End-to-end tests: the real binaries and the real tools, against the harness.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod adoption;
mod credhelper;
mod gate;
mod gcp_auth;
mod issuers;
mod mocks;
mod released;
mod robustness;
mod shipping;
mod support;
mod tfo;
