//! Stage 5: pass the request to the tenant's backend, and the response to the caller.

use super::rewrite::Outbound;
use crate::proxy::broken::Broken;
use crate::proxy::call::Call;
use crate::proxy::forward;
use crate::proxy::messages::Frame;
use crate::proxy::reply::Reply;
use crate::proxy::requests::Requests;
use crate::proxy::responses::Responses;
use crate::proxy::route::{Backend, Destination};
use crate::proxy::transfer::Transfer;

/// A response that the gate edits is held whole. It may be this large even when the limit on
/// requests is lower.
const RESPONSE_BYTES: u32 = 16 << 20;

/// Returns the backend's gRPC status, which the caller has been given.
pub(super) async fn run<'a>(
    call: &mut Call<'a>,
    outbound: Outbound<'a>,
    reply: &mut Reply,
) -> Result<Option<u8>, Broken> {
    let Destination {
        rpc,
        route,
        backend,
    } = outbound.destination;
    let _upload = rpc.takes_stream().then(|| call.connection.add_upload());
    let account = call.reader.inflow.account;
    let mut transfer = Transfer {
        rpc,
        worker: call.worker.index,
        account,
        metadata: std::mem::take(&mut call.head.headers),
        max_response_bytes: call.proxy.max_message_bytes.max(RESPONSE_BYTES),
        record: &mut call.record,
        requests: Requests::new(rpc, &mut call.reader, outbound.rest, &route.quota),
        responses: Responses::new(reply, account, route.quota.traffic(), outbound.edit),
    };
    let metered = transfer.requests.meter(outbound.first.len());
    transfer.responses.unless_cancelled(metered).await??;
    to_backend(backend, &mut transfer, outbound.first).await
}

async fn to_backend(
    backend: Backend<'_>,
    transfer: &mut Transfer<'_, '_>,
    first: Frame,
) -> Result<Option<u8>, Broken> {
    match backend {
        Backend::Upstream(upstream) => forward::send(upstream, transfer, first).await,
    }
}
