//! Container registries: a login, exchanged for a token that can pull one repository.

mod challenge;
mod config;
mod exchange;
mod login;
mod pull;

pub(crate) use exchange::Pull;
pub(crate) use pull::{with_any_login, with_netrc};
