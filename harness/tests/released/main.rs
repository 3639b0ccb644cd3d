//! What was written for release 0.1.0, and what that release stored, keep working.
//!
//! `tests/released/record` made `stored/` and `flags.txt` with that release's binaries. A failure
//! here is mended in the product, never in those files.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod api;
mod configs;
mod interface;
mod stored;

use hallpass_test_support as support;

use crate::support::repository;

fn recorded(path: &str) -> std::path::PathBuf {
    repository().join("harness/tests/released/0.1.0").join(path)
}

fn read(path: &str) -> String {
    std::fs::read_to_string(recorded(path)).unwrap()
}
