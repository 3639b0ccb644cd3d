//! One RPC from start to end: admit, audit, forward.

use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Method, Request};

use super::admission::{Admission, Admitted};
use super::messages::Reader;
use super::relay::{self, Broken, Download};
use super::reply::Reply;
use super::{CallerConnection, Proxy, Route, WorkerContext, upload};
use crate::audit::Record;
use crate::base::{give_way, log};
use crate::policy::{Code, Reason, Refusal, Rpc, Service};
use crate::upstream::Upstream;

/// A response that the gate edits is held whole. A small limit on requests mustn't refuse it.
const RESPONSE_BYTES: u32 = 16 << 20;
/// A backend that lets a caller give up after this long without a word may be frozen.
const SILENCE: Duration = Duration::from_secs(1);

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
    let (mut head, body) = request.into_parts();
    let mut reader = Reader::new(body, proxy.max_message_bytes, &proxy.memory.unauthenticated);
    let rpc = Rpc::from_path(head.uri.path()).filter(|_| head.method == Method::POST);
    let name = rpc.map_or("unknown", Rpc::name);
    let mut record = Record::new(&worker.audit, worker.cx.now(), connection.peer, name);
    let mut reservation = None;
    let mut admission = Admission {
        proxy,
        worker,
        connection,
        head: &mut head,
        reader: &mut reader,
        record: &mut record,
        reservation: &mut reservation,
    };
    let admitted = match admission.run(rpc).await {
        Ok(admitted) => admitted,
        Err(refusal) => {
            record.rejected(refusal.reason);
            let account = reader.inflow.account;
            drop((record, reader, head, reservation));
            if is_worth_retrying(&refusal)
                && let Some(pause) = account.pause()
            {
                let pause = Box::pin(tokio::time::sleep(pause));
                let _ = relay::unless_reset(pause, |cx| reply.head.poll_reset(cx)).await;
            }
            return reply.refuse(&refusal);
        }
    };
    let Admitted {
        rpc,
        route,
        upstream,
        ..
    } = admitted;
    let mut record = Some(record);
    let _upload = rpc.takes_stream().then(|| connection.add_upload());

    let max_bytes = proxy.max_message_bytes.max(RESPONSE_BYTES);
    let forwarding = forward(
        worker.index,
        admitted,
        head.headers,
        max_bytes,
        &mut reader,
        &mut reply,
        &mut record,
    );
    match forwarding.await {
        Ok(status) => {
            route.quota.traffic().count_response(rpc, status);
            if upstream.set_down(false) {
                let key = rpc.service().key();
                log(format_args!(
                    "the {key} of {} answers again",
                    route.tenant()
                ));
            }
        }
        Err(Broken::CallerLeft) => {}
        Err(Broken::Refused(refusal, instance)) => {
            if let Some(record) = record.as_mut().filter(|_| rpc == Rpc::Write) {
                record.rejected(refusal.reason);
                instance.inspect(|name| record.set_instance(name));
            }
            if refusal.reason == Reason::Overloaded {
                route.quota.traffic().cut.inc();
            }
            reply.refuse(&refusal);
        }
        Err(Broken::Backend(cause)) => {
            worker.metrics.count_upstream_failure(route.tenant());
            reply.refuse(&upstream_failed(rpc.service(), route, upstream, &cause));
        }
    }
    worker.metrics.time_call(rpc, started.elapsed());
    drop(record);
    // The answer leaves before the call is cleared away.
    give_way().await;
}

fn is_worth_retrying(refusal: &Refusal) -> bool {
    refusal.reason.code() == Code::ResourceExhausted && refusal.reason != Reason::TooLarge
}

/// The operator is told the cause, and the caller only what to do.
fn upstream_failed(service: Service, route: &Route, upstream: &Upstream, cause: &str) -> Refusal {
    let tenant = route.tenant();
    if upstream.set_down(true) {
        let (key, address) = (service.key(), &upstream.address);
        log(format_args!(
            "warning: the {key} of {tenant}, {address}, failed: {cause}"
        ));
    }
    let what = match service {
        Service::Cache => "cache",
        Service::Assets => "asset service",
        Service::Events => "build event service",
    };
    Reason::Unavailable.because(format!(
        "the {what} of tenant `{tenant}` is unavailable; try again, or see the gate's log"
    ))
}

/// Returns the backend's status. Dropping the upstream call, as every early return does, cancels it.
async fn forward(
    worker: usize,
    admitted: Admitted<'_>,
    metadata: HeaderMap,
    max_bytes: u32,
    reader: &mut Reader<'_>,
    reply: &mut Reply,
    record: &mut Option<Record<'_>>,
) -> Result<Option<u8>, Broken> {
    let Admitted {
        rpc,
        route,
        upstream,
        first,
        rest,
        edit,
        _in_flight,
    } = admitted;
    let (first, quota) = (first.into_bytes(), &route.quota);
    let size = first.len();
    let start = reader.inflow.during(async {
        if matches!(rpc, Rpc::Write | Rpc::BatchUpdateBlobs) {
            quota.slow_upload(size).await;
        }
        upstream.call(worker, rpc, metadata).await
    });
    let started = relay::unless_reset(start, |cx| reply.head.poll_reset(cx)).await?;
    let mut call = started?.map_err(Broken::Backend)?;
    let sent = Instant::now();
    quota.traffic().uploaded.inc_by(size as u64);
    // If this fails, the response says why.
    let _ = call.request.send_data(first, rest.is_none());
    // A Write's row waits for its end, since a later message can still get it refused. Any other
    // is made while the backend works.
    if rpc != Rpc::Write {
        give_way().await;
        *record = None;
    }

    let download = Download {
        account: reader.inflow.account,
        credentials: &upstream.credentials,
        traffic: quota.traffic(),
        edit,
        max_bytes,
    };
    let download = download.run(&mut call.response, reply);
    let ended = match rest {
        None => download.await,
        Some(rest) => {
            let upload = Box::pin(upload::relay(reader, &mut call.request, rest, quota));
            tokio::select! {
                biased;
                ended = download => ended,
                broken = upload => Err(broken),
            }
        }
    };
    let is_ailing = match &ended {
        Ok(status) => *status == Some(Code::Unavailable as u8),
        Err(Broken::Backend(_)) => true,
        Err(Broken::CallerLeft) => {
            !rpc.takes_stream() && reply.body.is_none() && sent.elapsed() >= SILENCE
        }
        Err(Broken::Refused(..)) => false,
    };
    if is_ailing {
        call.avoid_address();
    }
    ended
}
