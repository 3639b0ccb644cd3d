//! Who may make which call. Everything here is pure: no clock, no files, no sockets.

pub(crate) mod admission;
mod decision;
pub(crate) mod instance;
mod refusal;
mod rpc;
mod scope;
mod tenant;

pub(crate) use decision::{Caller, Decision, Mode, Policy, Verdict, Writers};
pub(crate) use refusal::{Code, Reason, Refusal};
pub(crate) use rpc::Rpc;
pub(crate) use scope::{Scope, Verb};
pub(crate) use tenant::Tenant;
