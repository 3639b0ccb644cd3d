//! `reapi-gate`, as a process, between test clients and scripted or real backends.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod audit;
mod authorization;
mod balancing;
mod buildbox;
mod commands;
mod compatibility;
mod config;
mod forwarding;
mod headers;
mod health;
mod init;
mod instances;
mod keys;
mod lifecycle;
mod limits;
mod load;
mod matrix;
mod memory;
mod probe;
mod requests;
mod services;
mod tls;
mod tokens;
mod untrusted;
mod watching;

use hallpass_test_support as support;
