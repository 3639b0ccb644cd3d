//! Tokens for the service account that modules run as, and the broker that renews them during a run.

mod account;
mod broker;
mod generated_files;
mod lifetime;
mod scopes;
mod source;
mod tfvars;

pub(crate) use account::{Account, Variable};
pub(crate) use broker::Client;
pub(crate) use generated_files::remove_generated;
