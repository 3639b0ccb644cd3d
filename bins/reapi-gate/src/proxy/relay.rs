//! Moving a backend's response to the caller, with backpressure.

use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::client::ResponseFuture;
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};

use super::OperationNames;
use super::capabilities::Offer;
use super::limits::Account;
use super::messages::{self, Frame, Reader};
use super::reply::Reply;
use super::target::renamed;
use super::wire::{self, Malformed};
use crate::metrics::Traffic;
use crate::net::grpc::{self, ACCEPT_ENCODING, IDENTITY};
use crate::policy::{Reason, Refusal};
use crate::upstream::Credentials;

/// Why a call ended before its upstream's last word.
pub(super) enum Broken {
    CallerLeft,
    Backend(String),
    /// By a limit, or for a later message. With it comes the instance that a message names, if
    /// that is the trouble.
    Refused(Refusal, Option<String>),
}

impl From<Refusal> for Broken {
    fn from(refusal: Refusal) -> Self {
        match refusal.reason {
            Reason::Abandoned => Self::CallerLeft,
            _ => Self::Refused(refusal, None),
        }
    }
}

fn upstream_failed(cause: impl ToString) -> Broken {
    Broken::Backend(cause.to_string())
}

/// What happens to the messages of a response.
pub(super) enum Edit<'a> {
    Capabilities(Offer),
    Operations {
        names: &'a OperationNames,
        tenant: &'a str,
    },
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
        }
    }
}

/// Runs `work`, unless `reset` first reports that the caller has cancelled.
pub(super) async fn unless_reset<T, R>(
    work: impl Future<Output = T>,
    mut reset: impl FnMut(&mut Context<'_>) -> Poll<R>,
) -> Result<T, Broken> {
    let mut work = std::pin::pin!(work);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(done) => Poll::Ready(Ok(done)),
        Poll::Pending => reset(cx).map(|_| Err(Broken::CallerLeft)),
    })
    .await
}

/// How a response is relayed: headers, messages and trailers.
pub(super) struct Download<'a> {
    pub(super) account: &'a Account,
    pub(super) credentials: &'a Credentials,
    pub(super) traffic: &'a Traffic,
    pub(super) edit: Option<Edit<'a>>,
    /// The largest message that is edited.
    pub(super) max_bytes: u32,
}

impl Download<'_> {
    /// Returns the backend's status.
    pub(super) async fn run(
        &self,
        response: &mut ResponseFuture,
        reply: &mut Reply,
    ) -> Result<Option<u8>, Broken> {
        let response = unless_reset(response, |cx| reply.head.poll_reset(cx)).await?;
        let (mut head, body) = response.map_err(upstream_failed)?.into_parts();
        if head.status != StatusCode::OK {
            return Err(upstream_failed(format_args!(
                "it answered HTTP {}",
                head.status.as_u16()
            )));
        }
        head.headers.remove(CONTENT_LENGTH);
        if let Some(accepted) = head.headers.get_mut(ACCEPT_ENCODING) {
            *accepted = IDENTITY;
        }
        self.credentials.scrub(&mut head.headers);
        let ended = body.is_end_stream().then(|| grpc::status(&head.headers));
        let to = reply
            .head
            .send_response(Response::from_parts(head, ()), ended.is_some());
        let to = reply.body.insert(to.map_err(|_| Broken::CallerLeft)?);
        if let Some(status) = ended {
            return Ok(status);
        }

        let mut from = Reader::new(body, self.max_bytes, self.account);
        while let Some(chunk) = unless_reset(self.next(&mut from), |cx| to.poll_reset(cx)).await?? {
            self.traffic.downloaded.inc_by(chunk.len() as u64);
            let sent = from.inflow.during(messages::send(to, chunk)).await;
            sent.map_err(unreadable)?.map_err(|_| Broken::CallerLeft)?;
        }
        let trailers = from
            .inflow
            .stream
            .trailers()
            .await
            .map_err(upstream_failed)?;
        let mut trailers =
            trailers.ok_or_else(|| upstream_failed("it ended a call without a status"))?;
        self.credentials.scrub(&mut trailers);
        let status = grpc::status(&trailers);
        to.send_trailers(trailers).map_err(|_| Broken::CallerLeft)?;
        Ok(status)
    }

    async fn next(&self, from: &mut Reader<'_>) -> Result<Option<Bytes>, Broken> {
        let Some(edit) = &self.edit else {
            return from.inflow.next().await.map_err(unreadable);
        };
        let Some(frame) = Box::pin(from.next()).await.map_err(unreadable)? else {
            return Ok(None);
        };
        let edited = edit
            .apply(&frame)
            .map_err(|_| upstream_failed("it sent a malformed message"))?;
        Ok(Some(from.replace(frame, edited)?.into_bytes()))
    }
}

/// A response that can't be read is the backend's fault, unless the gate had no room for it.
fn unreadable(refusal: Refusal) -> Broken {
    match refusal.reason {
        Reason::Overloaded => refusal.into(),
        _ => Broken::Backend(refusal.message),
    }
}
