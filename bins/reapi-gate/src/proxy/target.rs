//! What a request's first message is aimed at, and what the upstream is told in its place.

use super::OperationNames;
use super::messages::Frame;
use super::resource::Resource;
use super::wire::{self, Malformed};
use crate::base::clip;
use crate::policy::{Reason, Refusal, Rpc};

pub(super) enum Target<'a> {
    Instance(&'a str),
    Resource(Resource<'a>),
    Operation { tenant: &'a str, name: &'a str },
}

impl<'a> Target<'a> {
    /// Reads `name`, the first field of a request to `rpc`.
    pub(super) fn parse(
        rpc: Rpc,
        name: &'a str,
        operations: &OperationNames,
    ) -> Result<Self, Refusal> {
        match rpc {
            Rpc::Read | Rpc::Write | Rpc::QueryWriteStatus => {
                let upload = if rpc == Rpc::Read {
                    ""
                } else {
                    "uploads/UUID/"
                };
                Resource::parse(name, !upload.is_empty())
                    .map(Self::Resource)
                    .ok_or_else(|| {
                        Reason::MalformedRequest.because(format!(
                            "`{}` is not [INSTANCE/]{upload}blobs/HASH/SIZE",
                            clip(name)
                        ))
                    })
            }
            Rpc::WaitExecution => match operations.open(name) {
                Some((tenant, name)) => Ok(Self::Operation { tenant, name }),
                None => Err(Reason::UnknownOperation
                    .because("this cell handed out no such operation; execute the action again")),
            },
            _ => Ok(Self::Instance(name)),
        }
    }

    pub(super) fn instance(&self) -> &'a str {
        match self {
            Self::Instance(name) | Self::Operation { tenant: name, .. } => name,
            Self::Resource(resource) => resource.instance,
        }
    }

    /// The first field for an upstream that knows the tenant as `instance`.
    pub(super) fn under(&self, instance: &str) -> String {
        match self {
            Self::Instance(_) => instance.to_owned(),
            Self::Resource(resource) => resource.under(instance),
            Self::Operation { name, .. } => (*name).to_owned(),
        }
    }
}

/// The first field of a request.
pub(super) fn name_of(frame: &Frame) -> Result<&str, Refusal> {
    wire::name(frame.message()).map_err(malformed)
}

/// `frame` with `name` as its first field.
pub(super) fn renamed(frame: &Frame, name: &str) -> Result<Frame, Malformed> {
    let message = frame.message();
    Frame::build(message.len() + name.len() + 8, |out| {
        wire::rename(message, name, out)
    })
}

pub(super) fn malformed(_: Malformed) -> Refusal {
    Reason::MalformedRequest
        .because("the request is not well-formed protobuf with one instance or resource name")
}
