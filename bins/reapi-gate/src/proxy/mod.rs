//! The gRPC proxy. It works on HTTP/2 streams and on protobuf's wire format, and reads or edits
//! only the few fields that it must, so fields that are newer than it pass through.

mod call;
mod capabilities;
pub(crate) mod messages;
mod operation;
mod relay;
pub(crate) mod resource;
mod status;
mod target;
mod uploads;
mod upstream;
pub(crate) mod wire;

pub(crate) use call::serve;
pub(crate) use operation::OperationNames;
pub(crate) use uploads::Uploads;
pub(crate) use upstream::Upstream;
