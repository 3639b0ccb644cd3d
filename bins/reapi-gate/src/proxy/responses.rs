//! Sending a backend's response to the caller: with edits, memory accounting and backpressure.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderMap, Response};

use super::aborted::{self, CallAborted};
use super::capabilities::CallerCapabilities;
use super::inflow::{self, ALLOWANCE};
use super::limits::Account;
use super::messages::{self, Frame};
use super::operation::OperationNames;
use super::reply::Reply;
use super::target::renamed;
use super::wire::{self, Malformed};
use crate::metrics::Traffic;
use crate::net::grpc;
use crate::policy::Code;

// Field numbers of `WriteResponse` and `QueryWriteStatusResponse`.
const COMMITTED_SIZE: u32 = 1;
const COMPLETE: u32 = 2;

/// A change to each message of a response.
pub(super) enum Edit<'a> {
    /// Narrows the capabilities to what this caller can do.
    Capabilities(CallerCapabilities),
    /// Signs each operation's name, so that only `tenant` can wait for the operation.
    Operations {
        names: &'a OperationNames,
        tenant: &'a str,
    },
    /// For an upload that the gate decompressed: reports the size `plain` as `compressed`.
    CommittedSize {
        plain: u64,
        compressed: Arc<AtomicI64>,
    },
    /// Reports an upload that isn't complete as one that hasn't started.
    HideProgress,
}

impl Edit<'_> {
    fn apply(&self, frame: &Frame) -> Result<Frame, Malformed> {
        let message = frame.message();
        match self {
            Self::Capabilities(offer) => {
                Frame::build(message.len(), |out| offer.rewrite(message, out))
            }
            Self::Operations { names, tenant } => {
                renamed(frame, &names.bind(tenant, wire::name(message)?))
            }
            Self::CommittedSize { plain, compressed } => {
                let [size] = wire::singular(message, [COMMITTED_SIZE])?;
                if size.number()? != *plain {
                    return Ok(frame.clone());
                }
                Frame::build(16, |out| {
                    let size = compressed.load(Relaxed).cast_unsigned();
                    wire::put_number(out, COMMITTED_SIZE, size);
                    Ok(())
                })
            }
            Self::HideProgress => {
                let [complete] = wire::singular(message, [COMPLETE])?;
                Ok(match complete.number()? {
                    0 => Frame::empty(),
                    _ => frame.clone(),
                })
            }
        }
    }
}

/// What happens to a response that is nothing but the status NOT_FOUND.
enum NotFound {
    /// It is sent like any other.
    Sent,
    /// A NOT_FOUND will not be sent to the caller. The backend's headers are held here until it is
    /// clear whether the response is one.
    Watched(Option<Box<Response<()>>>),
    /// The response was NOT_FOUND, and nothing has been sent to the caller.
    Withheld,
}

pub(super) struct Responses<'a, 'b> {
    reply: &'b mut Reply,
    account: &'a Account,
    /// What is left of the bytes that the call's memory reservation covers.
    allowance: usize,
    traffic: &'a Traffic,
    edit: Option<Edit<'a>>,
    not_found: NotFound,
}

impl<'a, 'b> Responses<'a, 'b> {
    pub(super) fn new(
        reply: &'b mut Reply,
        account: &'a Account,
        traffic: &'a Traffic,
        edit: Option<Edit<'a>>,
    ) -> Self {
        Self {
            reply,
            account,
            allowance: ALLOWANCE,
            traffic,
            edit,
            not_found: NotFound::Sent,
        }
    }

    /// If the next response is only NOT_FOUND, it isn't sent, so that another can take its place.
    pub(super) fn withhold_not_found(&mut self) {
        self.not_found = NotFound::Watched(None);
    }

    pub(super) fn has_withheld(&self) -> bool {
        matches!(self.not_found, NotFound::Withheld)
    }

    /// Whether the response must be given to [`Self::send`] in whole messages.
    pub(super) fn is_edited(&self) -> bool {
        self.edit.is_some()
    }

    pub(super) fn has_begun(&self) -> bool {
        self.reply.has_begun()
    }

    /// Runs `work`, unless the caller cancels the call first.
    pub(super) async fn unless_cancelled<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Result<T, CallAborted> {
        aborted::unless_cancelled(work, |cx| self.reply.poll_cancelled(cx)).await
    }

    /// Sends the backend's response headers. If this isn't called, the gate sends its own headers
    /// before the first message.
    pub(super) fn begin(&mut self, head: Response<()>) -> Result<(), CallAborted> {
        if let NotFound::Watched(waiting) = &mut self.not_found {
            *waiting = Some(Box::new(head));
            return Ok(());
        }
        self.reply.begin(head).map_err(|_| CallAborted::CallerLeft)
    }

    /// Edits one message and sends it, waiting for the caller's flow-control window. The message
    /// counts against the memory budget until it has been sent.
    pub(super) async fn send(&mut self, mut frame: Frame) -> Result<(), CallAborted> {
        if let Some(edit) = &self.edit {
            frame = (edit.apply(&frame))
                .map_err(|Malformed| CallAborted::backend("it sent a malformed message"))?;
        }
        let bytes = inflow::hold(self.account, &mut self.allowance, frame.into_bytes())?;
        self.send_bytes(bytes).await
    }

    /// Sends any part of the stream of framed messages, unedited. `bytes` must already be counted
    /// against the memory budget.
    pub(super) async fn send_bytes(&mut self, bytes: Bytes) -> Result<(), CallAborted> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.stop_watching()?;
        self.traffic.downloaded.inc_by(bytes.len() as u64);
        let body = self.reply.body().map_err(|_| CallAborted::CallerLeft)?;
        (messages::send(body, bytes).await).map_err(|_| CallAborted::CallerLeft)
    }

    /// Ends the call with a status of the gate's own, and returns that status.
    pub(super) fn end(&mut self, code: Code, message: &str) -> Option<u8> {
        if !self.withholds(Some(code as u8)) {
            self.reply.end(code, message);
        }
        Some(code as u8)
    }

    /// Ends the call with a backend's own trailers, and returns the status in them.
    pub(super) fn end_with(&mut self, trailers: HeaderMap) -> Result<Option<u8>, CallAborted> {
        let status = grpc::status(&trailers);
        if !self.withholds(status) {
            self.stop_watching()?;
            (self.reply.end_with(trailers)).map_err(|_| CallAborted::CallerLeft)?;
        }
        Ok(status)
    }

    fn withholds(&mut self, status: Option<u8>) -> bool {
        let withholds =
            matches!(self.not_found, NotFound::Watched(_)) && status == Some(Code::NotFound as u8);
        if withholds {
            self.not_found = NotFound::Withheld;
        }
        withholds
    }

    /// Sends the headers that were held back, now that the response is known not to be a withheld
    /// NOT_FOUND.
    fn stop_watching(&mut self) -> Result<(), CallAborted> {
        match std::mem::replace(&mut self.not_found, NotFound::Sent) {
            NotFound::Watched(Some(head)) => self.begin(*head),
            _ => Ok(()),
        }
    }
}
