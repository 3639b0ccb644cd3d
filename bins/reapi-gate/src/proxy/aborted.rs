//! The ways in which a call can end before its backend has given a status.

use std::future::poll_fn;
use std::task::{Context, Poll};

use crate::policy::{Reason, Refusal};

pub(super) enum CallAborted {
    /// The caller cancelled the call or closed its connection.
    CallerLeft,
    /// The backend failed. The text is for the operator's log, and the caller doesn't see it.
    Backend(String),
    /// The gate refused the call partway, for a limit or for a later message of a stream. If that
    /// message named another instance, the instance comes with it for the audit log.
    Refused(Refusal, Option<String>),
}

impl CallAborted {
    pub(super) fn backend(cause: impl ToString) -> Self {
        Self::Backend(cause.to_string())
    }
}

impl From<Refusal> for CallAborted {
    fn from(refusal: Refusal) -> Self {
        match refusal.reason {
            Reason::Abandoned => Self::CallerLeft,
            _ => Self::Refused(refusal, None),
        }
    }
}

/// Runs `work`, unless `cancelled` first reports that the caller has cancelled.
pub(super) async fn unless_cancelled<T>(
    work: impl Future<Output = T>,
    mut cancelled: impl FnMut(&mut Context<'_>) -> Poll<()>,
) -> Result<T, CallAborted> {
    let mut work = std::pin::pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(done) => Poll::Ready(Ok(done)),
        Poll::Pending => cancelled(cx).map(|()| Err(CallAborted::CallerLeft)),
    })
    .await
}
