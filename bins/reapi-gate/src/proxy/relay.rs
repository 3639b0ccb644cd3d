//! Moving an admitted call's messages, in both directions and with backpressure.

use std::future::{pending, poll_fn};
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::{RecvStream, SendStream};
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};

use super::OperationNames;
use super::capabilities::Offer;
use super::messages::{self, Frame, Reader};
use super::resource::Resource;
use super::status::Reply;
use super::target::{malformed, name_of, renamed};
use super::wire::{self, Malformed};
use crate::base::clip;
use crate::net::grpc::{ACCEPT_ENCODING, IDENTITY};
use crate::policy::{Reason, Refusal};

/// Why a call ended before its upstream's last word.
pub(super) enum Broken {
    CallerLeft,
    Upstream(String),
    /// A later message of a Write, and the instance that it names if that is the trouble.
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
    Broken::Upstream(cause.to_string())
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

/// Relays the response: headers, messages and trailers.
pub(super) async fn download(
    response: &mut ResponseFuture,
    reply: &mut Reply,
    edit: Option<Edit<'_>>,
    max_bytes: u32,
) -> Result<(), Broken> {
    let response = unless_reset(response, |cx| reply.head.poll_reset(cx)).await?;
    let (mut head, mut from) = response.map_err(upstream_failed)?.into_parts();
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
    let ended = from.is_end_stream();
    let to = reply
        .head
        .send_response(Response::from_parts(head, ()), ended);
    let to = reply.body.insert(to.map_err(|_| Broken::CallerLeft)?);
    if ended {
        return Ok(());
    }
    match edit {
        Some(edit) => from = Box::pin(copy_edited(Reader::new(from, max_bytes), to, edit)).await?,
        None => {
            while let Some(chunk) =
                unless_reset(messages::receive(&mut from), |cx| to.poll_reset(cx))
                    .await?
                    .map_err(upstream_failed)?
            {
                messages::send(to, chunk)
                    .await
                    .map_err(|_| Broken::CallerLeft)?;
            }
        }
    }
    let trailers = from.trailers().await.map_err(upstream_failed)?;
    let trailers = trailers.ok_or_else(|| upstream_failed("it ended a call without a status"))?;
    to.send_trailers(trailers).map_err(|_| Broken::CallerLeft)
}

async fn copy_edited(
    mut from: Reader,
    to: &mut SendStream<Bytes>,
    edit: Edit<'_>,
) -> Result<RecvStream, Broken> {
    while let Some(frame) = unless_reset(from.next(), |cx| to.poll_reset(cx))
        .await?
        .map_err(|refusal| Broken::Upstream(refusal.message))?
    {
        let edited = edit
            .apply(&frame)
            .map_err(|_| upstream_failed("it sent a malformed message"))?;
        messages::send(to, edited.into_bytes())
            .await
            .map_err(|_| Broken::CallerLeft)?;
    }
    Ok(from.stream)
}

/// A Write's resource name, as the caller gave it and as the upstream gets it.
pub(super) struct Names {
    pub(super) given: String,
    pub(super) forwarded: String,
}

/// Relays the rest of a Write, checking each message. It returns only to break the call off:
/// otherwise the response decides when the call is over, which may be before the upload is.
pub(super) async fn upload(from: &mut Reader, to: &mut SendStream<Bytes>, names: &Names) -> Broken {
    let relay = async {
        while let Some(bytes) = next_of_write(from, names).await? {
            if messages::send(to, bytes).await.is_err() {
                return Ok(());
            }
        }
        let _ = to.send_data(Bytes::new(), true);
        Ok(())
    };
    match relay.await {
        Ok(()) => pending().await,
        Err(broken) => broken,
    }
}

async fn next_of_write(from: &mut Reader, names: &Names) -> Result<Option<Bytes>, Broken> {
    if let Some(bytes) = from.next_nameless().await? {
        return Ok(Some(bytes));
    }
    let Some(frame) = from.next().await? else {
        return Ok(None);
    };
    let frame = match name_of(&frame)? {
        "" => frame,
        name if name != names.given => return Err(changed_name(&names.given, name)),
        name if name == names.forwarded => frame,
        _ => renamed(&frame, &names.forwarded).map_err(malformed)?,
    };
    Ok(Some(frame.into_bytes()))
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
