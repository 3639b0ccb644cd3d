//! How a call to a store can end other than with `OK`.

use crate::digest::Mismatch;
use crate::policy::{Code, Refusal};
use crate::proxy::aborted::CallAborted;
use crate::proxy::wire::Malformed;
use crate::store::Failure;

pub(super) enum Failed {
    /// A gRPC error status, such as an upstream server would return.
    Status(Code, String),
    /// An upload's bytes don't fit its digest.
    Mismatch(Mismatch),
    /// The gate refused the call, the caller left, or the store couldn't answer.
    CallAborted(CallAborted),
}

impl Failed {
    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::Status(Code::InvalidArgument, message.into())
    }

    pub(super) fn not_found(message: impl Into<String>) -> Self {
        Self::Status(Code::NotFound, message.into())
    }
}

impl From<Failure> for Failed {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Mismatch(why) => Self::Mismatch(why),
            Failure::Damaged => Self::not_found("the stored copy is damaged; upload it again"),
            Failure::Full(message) => Self::Status(Code::ResourceExhausted, message),
            Failure::Unavailable(cause) => Self::CallAborted(CallAborted::Backend(cause)),
        }
    }
}

impl From<Malformed> for Failed {
    fn from(Malformed: Malformed) -> Self {
        Self::invalid("a message is not valid protobuf of the expected type")
    }
}

impl From<Refusal> for Failed {
    fn from(refusal: Refusal) -> Self {
        Self::CallAborted(refusal.into())
    }
}

impl From<CallAborted> for Failed {
    fn from(broken: CallAborted) -> Self {
        Self::CallAborted(broken)
    }
}
