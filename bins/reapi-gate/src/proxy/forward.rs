//! Sending a call to an upstream server over HTTP/2, and relaying its response.

use std::future::pending;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::SendStream;
use h2::client::ResponseFuture;
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};

use super::aborted::CallAborted;
use super::limits::Account;
use super::messages::{self, Frame, Reader};
use super::requests::Requests;
use super::responses::Responses;
use super::transfer::Transfer;
use crate::base::yield_to_ready_tasks;
use crate::net::grpc::{ACCEPT_ENCODING, IDENTITY};
use crate::policy::{Code, Reason, Refusal, Rpc};
use crate::upstream::{Credentials, Upstream};

/// If a caller gives up after this long without any response, the server may be frozen.
const SILENCE: Duration = Duration::from_secs(1);

/// Returns the server's status. Every early return drops the upstream call, which cancels it.
pub(super) async fn send(
    upstream: &Upstream,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<Option<u8>, CallAborted> {
    let Transfer {
        rpc,
        requests,
        responses,
        ..
    } = transfer;
    let metadata = std::mem::take(&mut transfer.metadata);
    let start = requests.during(upstream.call(transfer.worker, *rpc, metadata));
    let mut call = (responses.unless_cancelled(start).await??).map_err(CallAborted::Backend)?;
    let sent = Instant::now();
    // If this fails, the response says why.
    let _ = (call.request).send_data(first.into_bytes(), !rpc.takes_stream());
    // A later message can still get a Write refused, so its audit row waits for its end. Any other
    // row is written now, while the server works.
    if *rpc != Rpc::Write {
        yield_to_ready_tasks().await;
        transfer.record.write();
    }

    let download = relay_response(
        &mut call.response,
        responses,
        &upstream.credentials,
        transfer.account,
        transfer.max_response_bytes,
    );
    let ended = if rpc.takes_stream() {
        let upload = Box::pin(relay_requests(requests, &mut call.request));
        tokio::select! {
            biased;
            ended = download => ended,
            broken = upload => Err(broken),
        }
    } else {
        download.await
    };
    if *rpc == Rpc::Write && !transfer.is_trusted && ended.is_err() {
        // Dropping the call would reset it with CANCEL, which some gRPC servers show to their
        // handlers as the normal end of a request.
        call.request.send_reset(h2::Reason::INTERNAL_ERROR);
    }
    let seems_unhealthy = match &ended {
        Ok(status) => *status == Some(Code::Unavailable as u8),
        Err(CallAborted::Backend(_)) => true,
        Err(CallAborted::CallerLeft) => {
            !rpc.takes_stream() && !responses.has_begun() && sent.elapsed() >= SILENCE
        }
        Err(CallAborted::Refused(..)) => false,
    };
    if seems_unhealthy {
        call.avoid_address();
    }
    ended
}

/// Relays the later messages of a request. It returns only to abort the call. Otherwise the call
/// ends with the response, which may come before the request is over.
async fn relay_requests(from: &mut Requests<'_, '_>, to: &mut SendStream<Bytes>) -> CallAborted {
    let relay = async {
        while let Some(bytes) = from.next_bytes().await? {
            if from.during(messages::send(to, bytes)).await?.is_err() {
                // The server has closed the stream, and its response will say why.
                return from.discard().await;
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

/// Relays the headers, messages and trailers of a response, and returns its status.
async fn relay_response(
    response: &mut ResponseFuture,
    to: &mut Responses<'_, '_>,
    credentials: &Credentials,
    account: &Account,
    max_bytes: u32,
) -> Result<Option<u8>, CallAborted> {
    let response = to.unless_cancelled(response).await?;
    let (mut head, body) = response.map_err(CallAborted::backend)?.into_parts();
    if head.status != StatusCode::OK {
        let status = head.status.as_u16();
        return Err(CallAborted::Backend(format!("it answered HTTP {status}")));
    }
    head.headers.remove(CONTENT_LENGTH);
    if let Some(accepted) = head.headers.get_mut(ACCEPT_ENCODING) {
        *accepted = IDENTITY;
    }
    credentials.scrub(&mut head.headers);
    if body.is_end_stream() {
        return to.end_with(head.headers);
    }
    to.begin(Response::from_parts(head, ()))?;

    let mut from = Reader::new(body, max_bytes, account);
    if to.is_edited() {
        Box::pin(relay_messages(&mut from, to)).await?;
    } else {
        while let Some(chunk) =
            (to.unless_cancelled(from.inflow.next()).await?).map_err(unreadable)?
        {
            (from.inflow.during(to.send_bytes(chunk)).await).map_err(unreadable)??;
        }
    }
    let trailers = (from.inflow.stream.trailers().await).map_err(CallAborted::backend)?;
    let mut trailers =
        trailers.ok_or_else(|| CallAborted::backend("it ended a call without a status"))?;
    credentials.scrub(&mut trailers);
    to.end_with(trailers)
}

async fn relay_messages(
    from: &mut Reader<'_>,
    to: &mut Responses<'_, '_>,
) -> Result<(), CallAborted> {
    while let Some(frame) = (to.unless_cancelled(from.next()).await?).map_err(unreadable)? {
        (from.inflow.during(to.send(frame)).await).map_err(unreadable)??;
    }
    Ok(())
}

/// A response that can't be read is the server's fault, unless the gate had no memory for it.
fn unreadable(refusal: Refusal) -> CallAborted {
    match refusal.reason {
        Reason::Overloaded => refusal.into(),
        _ => CallAborted::Backend(refusal.message),
    }
}
