//! The checks on the messages of a ByteStream.Write: one resource name, and the limit on blob size.

use bytes::Bytes;

use super::aborted::CallAborted;
use super::fields;
use super::limits::Quota;
use super::messages::{Frame, PassThrough, Reader};
use super::resource::Resource;
use super::target::{malformed, name_of, renamed};
use super::wire;
use crate::base::clip;
use crate::policy::{Reason, Refusal};

/// Applies `max_blob_bytes` to the data of a Write, since a caller may send more than it declared.
pub(super) struct SizeLimit<'a> {
    quota: &'a Quota,
    received: u64,
    /// Compression can make a blob a little larger, so this much more is allowed.
    margin: u64,
}

impl<'a> SizeLimit<'a> {
    /// Checks the declared size, and counts the data of the first message.
    pub(super) fn new(
        resource: &Resource<'_>,
        first: &Frame,
        quota: &'a Quota,
    ) -> Result<Self, Refusal> {
        quota.check_blob(resource.size())?;
        let mut limit = Self {
            quota,
            received: 0,
            margin: match resource.is_compressed() {
                true => resource.size() / 64 + 1024,
                false => 0,
            },
        };
        limit.count_message(first)?;
        Ok(limit)
    }

    fn count_message(&mut self, frame: &Frame) -> Result<(), Refusal> {
        self.count(fields::written(frame.message()).map_err(malformed)?)
    }

    fn count(&mut self, data: u64) -> Result<(), Refusal> {
        self.received += data;
        (self.quota).check_blob(self.received.saturating_sub(self.margin))
    }
}

/// Lets through the messages that have no resource name, since only that would need rewriting.
impl PassThrough for SizeLimit<'_> {
    fn begin(&mut self, start: &[u8], length: usize) -> Result<Option<usize>, Refusal> {
        let Some(data) = wire::nameless_data(start, length) else {
            return Ok(None);
        };
        self.count(data as u64).map(|()| Some(0))
    }
}

/// A Write whose data passes as it is.
pub(super) struct Write<'a> {
    /// The resource name as the caller gave it.
    given: String,
    /// The resource name as the backend gets it.
    forwarded: String,
    limit: SizeLimit<'a>,
}

impl<'a> Write<'a> {
    pub(super) fn new(given: &str, forwarded: &str, limit: SizeLimit<'a>) -> Self {
        Self {
            given: given.to_owned(),
            forwarded: forwarded.to_owned(),
            limit,
        }
    }

    /// The next bytes as they arrived, if they belong to messages without a resource name. After
    /// `None`, use [`Self::next_message`].
    pub(super) async fn next_uncopied(
        &mut self,
        from: &mut Reader<'_>,
    ) -> Result<Option<Bytes>, Refusal> {
        from.next_uncopied(&mut self.limit).await
    }

    pub(super) async fn next_message(
        &mut self,
        from: &mut Reader<'_>,
    ) -> Result<Option<Frame>, CallAborted> {
        let Some(frame) = from.next().await? else {
            return Ok(None);
        };
        self.limit.count_message(&frame)?;
        let name = name_of(&frame)?;
        check_same_name(&self.given, name)?;
        if name.is_empty() || name == self.forwarded {
            return Ok(Some(frame));
        }
        let renamed = renamed(&frame, &self.forwarded).map_err(malformed)?;
        drop(frame);
        Ok(Some(from.hold(renamed)?))
    }
}

/// A later message must repeat the first one's resource name, or have none.
pub(super) fn check_same_name(first: &str, later: &str) -> Result<(), CallAborted> {
    if later.is_empty() || later == first {
        return Ok(());
    }
    let instance = |name| Resource::parse(name, true).map(|resource| resource.instance);
    Err(match instance(later) {
        Some(other) if Some(other) != instance(first) => {
            let message = format!(
                "a later message of this Write names instance `{}`; keep to the first one's",
                clip(other)
            );
            CallAborted::Refused(
                Reason::TenantMismatch.because(message),
                Some(other.to_owned()),
            )
        }
        _ => Reason::MalformedRequest
            .because(
                "a later message of this Write names another resource; keep to the first one's",
            )
            .into(),
    })
}
