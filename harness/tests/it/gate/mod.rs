//! `reapi-gate`, as a process, between test clients and scripted or real backends.

mod audit;
mod authorization;
mod buildbox;
mod commands;
mod config;
mod exchange;
pub(crate) mod fixture;
mod forwarding;
mod keys;
mod layers;
mod lifecycle;
mod load;
mod requests;
mod tls;
mod tokens;
