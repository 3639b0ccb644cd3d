//! The gate among programs that we didn't write, set up as the manual and `deploy/` say.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod alerts;
mod balancing;
mod kubernetes;
mod manual;
mod programs;
mod pull_requests;
mod recc;
mod rollout;
mod services;
mod team;

use hallpass_test_support as support;
