//! One call from start to end. It passes these stages in order, and any can refuse it:
//!
//! 1. [`authenticate`] checks the token.
//! 2. [`authorize`] decides whether this caller may make this call on this instance.
//! 3. [`reserve`] takes memory and a place within the tenant's limits.
//! 4. [`rewrite`] turns the caller's request into the backend's.
//! 5. [`send`] passes it to the backend, and the response to the caller.
//! 6. [`record`] writes the audit row and the metrics, and reports a failure.

mod authenticate;
mod authorize;
mod record;
mod reserve;
mod rewrite;
mod send;

use std::time::Instant;

use authenticate::Authenticated;
use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Method, Request};
use rewrite::Outbound;

use super::call::Call;
use super::connection::CallerConnection;
use super::limits::InFlight;
use super::messages::{Frame, Reader};
use super::reply::Reply;
use super::state::{Proxy, WorkerContext};
use crate::audit::Record;
use crate::base::yield_to_ready_tasks;
use crate::policy::{Refusal, Rpc};

pub(crate) async fn serve(
    proxy: &Proxy,
    worker: &WorkerContext,
    connection: &CallerConnection,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
    let started = Instant::now();
    let mut reply = Reply::new(respond);
    if let Err(refusal) = worker.audit.check_room() {
        worker.metrics.unaudited.inc();
        return reply.refuse(&refusal);
    }
    let (head, body) = request.into_parts();
    let rpc = Rpc::from_path(head.uri.path()).filter(|_| head.method == Method::POST);
    let name = rpc.map_or("unknown", Rpc::name);
    let mut call = Call {
        proxy,
        worker,
        connection,
        head,
        reader: Reader::new(body, proxy.max_message_bytes, &proxy.memory.unauthenticated),
        record: Record::new(&worker.audit, worker.cx.now(), connection.peer, name),
        reservation: None,
    };
    let (outbound, first, in_flight) = match admit(&mut call, rpc).await {
        Ok(admitted) => admitted,
        Err(refusal) => return Box::pin(record::refused(call, refusal, &mut reply)).await,
    };
    let destination = outbound.destination;
    let ended = send::run(&mut call, outbound, first, &mut reply).await;
    drop(in_flight);
    record::ended(&mut call, destination, ended, started, &mut reply);
    // Let the connection's task send the response before this task frees the call's state.
    yield_to_ready_tasks().await;
}

/// The stages before anything is sent.
async fn admit<'a>(
    call: &mut Call<'a>,
    rpc: Option<Rpc>,
) -> Result<(Outbound<'a>, Frame, InFlight<'a>), Refusal> {
    let Authenticated { caller, account } = authenticate::run(call, rpc).await?;
    let rpc = call.served_method(rpc)?;
    // The tenant is named in the first message, and reading that already takes memory.
    call.charge_to(account)?;
    let admitted = async {
        let first = call.first_message(rpc).await?;
        let authorized = authorize::run(call, rpc, &caller, &first)?;
        let reserved = reserve::run(call, &authorized)?;
        let (outbound, edited) = rewrite::run(call, &authorized, reserved.size_limit).await?;
        let first = match edited {
            Some(edited) => {
                drop(first);
                call.reader.hold(edited)?
            }
            None => first,
        };
        Ok((outbound, first, reserved.in_flight))
    };
    let admitted = admitted.await;
    admitted.map_err(|refusal| authenticate::count_refusal(call, &caller, refusal))
}
