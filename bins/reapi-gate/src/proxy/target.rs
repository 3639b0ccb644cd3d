//! The instance, resource, operation or project that a request addresses, and the name that the
//! backend gets for it.

use std::borrow::Cow;

use super::fields;
use super::messages::Frame;
use super::operation::OperationNames;
use super::resource::Resource;
use super::wire::{self, Malformed};
use crate::base::clip;
use crate::policy::instance::Names;
use crate::policy::{Reason, Refusal, Rpc, Service};

pub(super) enum Target<'a> {
    Instance(&'a str),
    Resource(Resource<'a>),
    Operation {
        tenant: &'a str,
        name: &'a str,
    },
    /// The project of a build event, which is forwarded unchanged.
    Project(&'a str),
}

impl<'a> Target<'a> {
    /// Reads `name`, the [`given_name`] of a request to `rpc`.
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
            _ if rpc.service() == Service::Events => Ok(Self::Project(name)),
            _ => Ok(Self::Instance(name)),
        }
    }

    pub(super) fn instance(&self) -> &'a str {
        match self {
            Self::Instance(name) | Self::Project(name) | Self::Operation { tenant: name, .. } => {
                name
            }
            Self::Resource(resource) => resource.instance,
        }
    }

    /// The name to send to the backend. `names` are the tenant's instance names.
    pub(super) fn forwarded(&self, names: &'a Names) -> Cow<'a, str> {
        match self {
            Self::Instance(name) => names.forwarded(name).into(),
            Self::Resource(resource) => resource.under(names.forwarded(resource.instance)).into(),
            Self::Operation { name, .. } | Self::Project(name) => (*name).into(),
        }
    }
}

/// The name that a request addresses, as the caller wrote it.
pub(super) fn given_name(rpc: Rpc, frame: &Frame) -> Result<&str, Refusal> {
    match rpc.service() {
        Service::Events => fields::project(frame.message()).map_err(malformed),
        _ => name_of(frame),
    }
}

/// Field 1 of a request, which holds its instance, resource or operation name.
pub(super) fn name_of(frame: &Frame) -> Result<&str, Refusal> {
    wire::name(frame.message()).map_err(malformed)
}

/// A copy of `frame` with `name` as its field 1.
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
