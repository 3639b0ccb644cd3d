//! What was written for an earlier release, and what that release stored, keep working.
//!
//! Each release has a folder here. The script `record` made its `stored/` and `flags.txt` with
//! that release's programs. When a test here fails, fix the product and never those files.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod api;
mod configs;
mod interface;
mod recordings;
mod stored;

use hallpass_test_support as support;
