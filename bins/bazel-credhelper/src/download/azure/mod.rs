//! A token for Azure Storage.

mod application;
mod chain;
mod cli;
mod managed;
mod token;

pub(crate) use chain::headers;
