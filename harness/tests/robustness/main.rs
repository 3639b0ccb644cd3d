//! Tests of the clients under server faults, crashes, concurrency and unusual files, and tests for
//! leaked secrets.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod clients;
mod crashes;
mod faults;
mod hostile_text;
mod https;
mod leaks;
mod load;
mod machine;
mod proxies;
mod saved_files;

use hallpass_test_support as support;
