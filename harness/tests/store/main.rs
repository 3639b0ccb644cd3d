//! The gate's own store: in a folder, in Cloud Storage's mock, in moto's S3 and in nginx's WebDAV.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod bazel;
mod bucket;
mod client;
mod config;
mod conformance;
mod faults;
mod folder;
mod kinds;
mod servers;
mod setup;

use hallpass_test_support as support;
