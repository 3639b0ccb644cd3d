//! A token for Azure Storage.

mod application;
mod chain;
mod cli;
mod token;

pub(crate) use chain::headers;
