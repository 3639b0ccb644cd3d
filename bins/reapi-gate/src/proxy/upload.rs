//! The later messages of a request that is a stream.

use std::future::pending;

use bytes::Bytes;
use h2::SendStream;

use super::fields;
use super::limits::Quota;
use super::messages::{self, Frame, Reader};
use super::relay::Broken;
use super::resource::Resource;
use super::target::{malformed, name_of, renamed};
use crate::base::clip;
use crate::policy::{Reason, Refusal};

pub(super) enum Rest {
    Write(Write),
    Events,
}

/// What each message of a Write is checked against.
pub(super) struct Write {
    /// The resource name, as the caller gave it and as the upstream gets it.
    given: String,
    forwarded: String,
    /// The bytes of data so far, since a caller may send more than the name says.
    written: u64,
    /// Compression can make a blob a little larger.
    slack: u64,
}

/// Relays the rest of a request. It returns only to break the call off: otherwise the response
/// decides when the call is over, which may be before the upload is.
pub(super) async fn relay(
    from: &mut Reader<'_>,
    to: &mut SendStream<Bytes>,
    mut rest: Rest,
    quota: &Quota,
) -> Broken {
    let is_blob = matches!(rest, Rest::Write(_));
    if !is_blob {
        // A build has nothing to say for as long as its slowest action runs.
        from.idle_limit = None;
    }
    let relay = async {
        while let Some(bytes) = rest.next(from, quota).await? {
            let size = bytes.len();
            let send = async {
                if is_blob {
                    quota.slow_upload(size).await;
                }
                messages::send(to, bytes).await
            };
            if from.inflow.during(send).await?.is_err() {
                // The response says why, and nothing more is to be kept until it does.
                while from.inflow.next().await?.is_some() {}
                return Ok(());
            }
            quota.traffic().uploaded.inc_by(size as u64);
        }
        let _ = to.send_data(Bytes::new(), true);
        Ok(())
    };
    match relay.await {
        Ok(()) => pending().await,
        Err(broken) => broken,
    }
}

impl Rest {
    async fn next(
        &mut self,
        from: &mut Reader<'_>,
        quota: &Quota,
    ) -> Result<Option<Bytes>, Broken> {
        match self {
            Self::Write(write) => write.next(from, quota).await,
            Self::Events => Ok(from.next().await?.map(Frame::into_bytes)),
        }
    }
}

impl Write {
    pub(super) fn new(
        given: &str,
        forwarded: &str,
        resource: &Resource<'_>,
        first: &Frame,
        quota: &Quota,
    ) -> Result<Self, Refusal> {
        quota.check_blob(resource.size())?;
        let mut write = Self {
            given: given.to_owned(),
            forwarded: forwarded.to_owned(),
            written: 0,
            slack: match resource.is_compressed() {
                true => resource.size() / 64 + 1024,
                false => 0,
            },
        };
        write.count(fields::written(first.message()).map_err(malformed)?, quota)?;
        Ok(write)
    }

    fn count(&mut self, data: u64, quota: &Quota) -> Result<(), Refusal> {
        self.written += data;
        quota.check_blob(self.written.saturating_sub(self.slack))
    }

    async fn next(
        &mut self,
        from: &mut Reader<'_>,
        quota: &Quota,
    ) -> Result<Option<Bytes>, Broken> {
        if let Some((bytes, data)) = from.next_nameless().await? {
            self.count(data, quota)?;
            return Ok(Some(bytes));
        }
        let Some(frame) = from.next().await? else {
            return Ok(None);
        };
        self.count(fields::written(frame.message()).map_err(malformed)?, quota)?;
        let frame = match name_of(&frame)? {
            "" => frame,
            name if name != self.given => return Err(changed_name(&self.given, name)),
            name if name == self.forwarded => frame,
            _ => {
                let renamed = renamed(&frame, &self.forwarded).map_err(malformed)?;
                from.replace(frame, renamed)?
            }
        };
        Ok(Some(frame.into_bytes()))
    }
}

fn changed_name(first: &str, later: &str) -> Broken {
    let instance = |name| Resource::parse(name, true).map(|resource| resource.instance);
    match instance(later) {
        Some(other) if Some(other) != instance(first) => {
            let message = format!(
                "a later message of this Write names instance `{}`; keep to the first one's",
                clip(other)
            );
            Broken::Refused(
                Reason::TenantMismatch.because(message),
                Some(other.to_owned()),
            )
        }
        _ => Reason::MalformedRequest
            .because(
                "a later message of this Write names another resource; keep to the first one's",
            )
            .into(),
    }
}
