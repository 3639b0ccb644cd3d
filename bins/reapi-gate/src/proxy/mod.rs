//! The gRPC proxy. It works on HTTP/2 streams and on protobuf's wire format, and reads or edits
//! only the few fields that it must, so fields that are newer than it pass through.
//!
//! [`stages`] is the place to start reading: it takes one call from start to end.

mod aborted;
mod call;
mod capabilities;
mod connection;
mod fields;
mod forward;
mod inflow;
mod layer;
pub(crate) mod limits;
mod local;
pub(crate) mod messages;
mod metadata;
mod operation;
mod reply;
mod requests;
mod resource;
mod responses;
mod route;
mod stages;
mod state;
mod target;
mod transfer;
pub(crate) mod unary;
mod upload;
mod verify;
pub(crate) mod wire;

pub(crate) use connection::CallerConnection;
pub(crate) use metadata::own_metadata;
pub(crate) use operation::OperationNames;
pub(crate) use reply::Reply;
pub(crate) use route::Route;
pub(crate) use stages::serve;
pub(crate) use state::{Proxy, WorkerContext};
