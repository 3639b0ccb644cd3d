//! The harness itself: its mocks refuse what the real services refuse, and real tools accept them.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod binary;
mod cell;
mod faults;
mod federation;
mod google_apis;
mod http;
mod oauth;
mod real_tools;

use hallpass_test_support as support;
