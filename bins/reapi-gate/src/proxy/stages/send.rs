//! Stage 5: pass the request to the tenant's backend, and the response to the caller.

use super::rewrite::{Fallback, Outbound};
use crate::policy::Code;
use crate::proxy::aborted::CallAborted;
use crate::proxy::call::Call;
use crate::proxy::messages::Frame;
use crate::proxy::reply::Reply;
use crate::proxy::requests::Requests;
use crate::proxy::responses::Responses;
use crate::proxy::route::{Backend, Destination};
use crate::proxy::target::malformed;
use crate::proxy::transfer::Transfer;
use crate::proxy::{forward, local};

/// A response that the gate edits is held whole. It may be this large even when the limit on
/// requests is lower.
const RESPONSE_BYTES: u32 = 16 << 20;

/// Returns the gRPC status that the caller has been given.
pub(super) async fn run<'a>(
    call: &mut Call<'a>,
    outbound: Outbound<'a>,
    mut first: Frame,
    reply: &mut Reply,
) -> Result<Option<u8>, CallAborted> {
    let Destination {
        rpc,
        route,
        backend,
        ..
    } = outbound.destination;
    let _upload = rpc.takes_stream().then(|| call.connection.add_upload());
    let account = call.reader.inflow.account;
    let mut transfer = Transfer {
        rpc,
        is_trusted: outbound.is_trusted,
        worker: call.worker.index,
        account,
        metadata: std::mem::take(&mut call.head.headers),
        max_response_bytes: call.proxy.max_message_bytes.max(RESPONSE_BYTES),
        record: &mut call.record,
        requests: Requests::new(rpc, &mut call.reader, outbound.rest, &route.quota),
        responses: Responses::new(reply, account, route.quota.traffic(), outbound.edit),
    };
    let metered = transfer.requests.meter(first.len());
    transfer.responses.unless_cancelled(metered).await??;

    let mut second_try = outbound.fallback.map(|fallback| {
        transfer.responses.withhold_not_found();
        Box::new((fallback, first.clone(), transfer.metadata.clone()))
    });
    loop {
        let status = to_backend(backend, &mut transfer, first).await?;
        let responses = &mut transfer.responses;
        let Some(second_try) = second_try.take().filter(|_| responses.has_withheld()) else {
            return Ok(status);
        };
        let (fallback, request, metadata) = *second_try;
        let Fallback::Layer(layer) = fallback else {
            responses.send(Frame::empty()).await?;
            return Ok(responses.end(Code::Ok, ""));
        };
        let Some(rekeyed) = layer.rekey(&request).map_err(malformed)? else {
            return Ok(responses.end(Code::NotFound, "there is no result for this action"));
        };
        drop(request);
        (first, transfer.metadata) = (transfer.requests.hold(rekeyed)?, metadata);
    }
}

async fn to_backend(
    backend: Backend<'_>,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<Option<u8>, CallAborted> {
    match backend {
        Backend::Upstream(upstream) => forward::send(upstream, transfer, first).await,
        Backend::Store(store) => local::send(store, transfer, first).await,
    }
}
