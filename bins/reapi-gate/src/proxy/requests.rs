//! The caller's side of a call after its first message: the later messages of a stream, each
//! checked and counted against the tenant's limits before a backend gets it.

use bytes::Bytes;

use super::aborted::CallAborted;
use super::limits::Quota;
use super::messages::{Frame, Reader};
use super::upload::Write;
use super::verify::VerifiedWrite;
use crate::policy::Rpc;

/// How the later messages of a stream are checked.
pub(super) enum LaterMessages<'a> {
    /// The chunks of a blob, whose data isn't looked at.
    Write(Write<'a>),
    /// The chunks of a blob from an untrusted caller.
    Verified(Box<VerifiedWrite>),
    /// Build events, which pass unchanged.
    Events,
}

pub(super) struct Requests<'a, 'b> {
    reader: &'b mut Reader<'a>,
    rest: Option<LaterMessages<'a>>,
    quota: &'a Quota,
    /// Whether the tenant's limit on the upload rate applies.
    carries_blobs: bool,
}

impl<'a, 'b> Requests<'a, 'b> {
    pub(super) fn new(
        rpc: Rpc,
        reader: &'b mut Reader<'a>,
        rest: Option<LaterMessages<'a>>,
        quota: &'a Quota,
    ) -> Self {
        if matches!(rest, Some(LaterMessages::Events)) {
            // Turn off the idle timeout, since a build sends no events while it waits for a slow
            // action.
            reader.idle_limit = None;
        }
        Self {
            reader,
            rest,
            quota,
            carries_blobs: matches!(rpc, Rpc::Write | Rpc::BatchUpdateBlobs),
        }
    }

    /// The next whole message, or `None` when the request has ended.
    pub(super) async fn next_message(&mut self) -> Result<Option<Frame>, CallAborted> {
        let frame = match &mut self.rest {
            Some(LaterMessages::Write(write)) => write.next_message(self.reader).await?,
            Some(LaterMessages::Verified(write)) => write.next_message(self.reader).await?,
            Some(LaterMessages::Events) => self.reader.next().await?,
            None => None,
        };
        if let Some(frame) = &frame {
            self.meter(frame.len()).await?;
        }
        Ok(frame)
    }

    /// The next bytes of the stream, which may start or end inside a message. This is faster than
    /// [`Self::next_message`], since a blob's chunks aren't copied. A call must use only one of them.
    pub(super) async fn next_bytes(&mut self) -> Result<Option<Bytes>, CallAborted> {
        let bytes = match &mut self.rest {
            Some(LaterMessages::Write(write)) => write.next_uncopied(self.reader).await?,
            Some(LaterMessages::Verified(write)) => write.next_uncopied(self.reader).await?,
            _ => None,
        };
        let Some(bytes) = bytes else {
            return Ok(self.next_message().await?.map(Frame::into_bytes));
        };
        self.meter(bytes.len()).await?;
        Ok(Some(bytes))
    }

    /// Waits until the tenant's upload rate allows `bytes` more, and counts them in the metrics.
    pub(super) async fn meter(&mut self, bytes: usize) -> Result<(), CallAborted> {
        let quota = self.quota;
        if self.carries_blobs {
            self.during(quota.slow_upload(bytes)).await?;
        }
        quota.traffic().uploaded.inc_by(bytes as u64);
        Ok(())
    }

    /// Charges `frame`, which the gate built, to the memory account until the frame is dropped.
    pub(super) fn hold(&mut self, frame: Frame) -> Result<Frame, CallAborted> {
        Ok(self.reader.hold(frame)?)
    }

    /// Runs `wait`, and charges what the caller sends meanwhile to the call's memory account.
    pub(super) async fn during<T>(
        &mut self,
        wait: impl Future<Output = T>,
    ) -> Result<T, CallAborted> {
        Ok(self.reader.inflow.during(wait).await?)
    }

    /// Reads and drops the rest of the request, so that it holds no memory.
    pub(super) async fn discard(&mut self) -> Result<(), CallAborted> {
        while self.reader.inflow.next().await?.is_some() {}
        Ok(())
    }
}
