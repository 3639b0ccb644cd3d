//! The helper's safety rule: a credential goes only to the service that it is for.
//!
//! A source says who a credential belongs to, as an [`Owner`], and [`Request::permit`] decides
//! whether it may go to the URI that Bazel asked about. Only that function can make a [`Permit`],
//! and the headers of a reply can't be built without one.

mod cell_hosts;
mod owner;
mod permit;
mod token_service;

pub(crate) use owner::{GithubServer, Owner};
pub(crate) use permit::{NoCredentialReason, Permit, Request};
pub(crate) use token_service::trusted_token_service;
