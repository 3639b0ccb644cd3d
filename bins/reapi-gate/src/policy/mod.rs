//! Who may make which call. Everything here is pure: no clock, no files, no sockets.

pub(crate) mod admission;
mod decision;
pub(crate) mod header;
pub(crate) mod instance;
mod refusal;
mod rpc;
mod scope;
mod tenant;

pub(crate) use decision::{Caller, Decision, Mode, Offering, Policy, Verdict, Writers};
pub(crate) use refusal::{CODE_NAMES, Code, Reason, Refusal};
pub(crate) use rpc::{Rpc, Service};
pub(crate) use scope::{Scope, Verb};
pub(crate) use tenant::Tenant;
