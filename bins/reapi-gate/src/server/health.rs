//! Whether the gate is ready, and `grpc.health.v1.Health`, which needs no token and writes no row.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::Request;

use super::loaded::LoadedConfig;
use super::shared::{Phase, Shared};
use super::worker::Worker;
use crate::policy::{Code, Reason, Refusal, Rpc};
use crate::proxy::messages::{Frame, Reader};
use crate::proxy::{Reply, wire};

pub(super) const PREFIX: &str = "/grpc.health.v1.Health/";

const MAX_REQUEST_BYTES: u32 = 1 << 10;
const REQUEST_TIME: Duration = Duration::from_secs(10);
const WATCH_PERIOD: Duration = Duration::from_millis(500);

/// `HealthCheckResponse.ServingStatus`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Serving = 1,
    NotServing = 2,
    ServiceUnknown = 3,
}

/// Why the gate isn't ready, if it isn't. An issuer or upstream that is down doesn't count: it is
/// down for every replica, and taking them all out of service would hurt the tenants that don't use
/// it.
pub(super) fn unready(shared: &Shared, loaded: &LoadedConfig) -> Option<&'static str> {
    if *shared.phase.borrow() != Phase::Serving {
        Some("draining")
    } else if shared.audit.backlog() > 0 {
        Some("the audit log can't be written")
    } else if loaded
        .key_sets
        .iter()
        .any(|(_, keys)| keys.is_empty() && !keys.has_tried())
    {
        Some("fetching keys")
    } else {
        None
    }
}

pub(super) async fn serve(
    worker: Arc<Worker>,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
    let mut reply = Reply::new(respond);
    let shared = &worker.shared;
    let watches = match request.uri().path().strip_prefix(PREFIX) {
        Some("Check") => false,
        Some("Watch") => true,
        _ => {
            return reply.end(
                Code::Unimplemented,
                "health has only Check and Watch, and the admin port only health",
            );
        }
    };
    let service = match service(shared, request.into_body()).await {
        Ok(service) => service,
        Err(refusal) => return reply.refuse(&refusal),
    };
    match status(shared, &service) {
        _ if watches => watch(shared, &service, &mut reply).await,
        Status::ServiceUnknown => reply.end(
            Code::NotFound,
            "the gate has no such service; leave the name empty",
        ),
        status => {
            send_status(&mut reply, status);
            reply.end(Code::Ok, "");
        }
    }
}

/// Reads the service name in a health request. It reserves no memory for the call, so a flood of
/// other calls can't make it fail.
async fn service(shared: &Shared, body: RecvStream) -> Result<String, Refusal> {
    let memory = Arc::clone(&shared.loaded.load().proxy.memory);
    let mut reader = Reader::new(body, MAX_REQUEST_BYTES, &memory.unauthenticated);
    let read = async { Ok::<_, Refusal>((reader.next().await?, reader.next().await?)) };
    let read = tokio::time::timeout(REQUEST_TIME, read).await;
    let name =
        match read.map_err(|_| Reason::Stalled.because("the request didn't arrive in time"))?? {
            (Some(frame), None) => wire::name(frame.message()).ok().map(str::to_owned),
            _ => None,
        };
    name.ok_or_else(|| {
        Reason::MalformedRequest.because("the request is not one HealthCheckRequest")
    })
}

fn status(shared: &Shared, service: &str) -> Status {
    let loaded = shared.loaded.load();
    let is_ours = |rpc: Rpc| {
        rpc.path().split('/').nth(1) == Some(service)
            && loaded.proxy.policy.check_served(rpc).is_ok()
    };
    if service == "liveness" {
        Status::Serving
    } else if !matches!(service, "" | "readiness") && !Rpc::ALL.into_iter().any(is_ours) {
        Status::ServiceUnknown
    } else if unready(shared, &loaded).is_some() {
        Status::NotServing
    } else {
        Status::Serving
    }
}

/// Sends the status whenever it changes. It ends when the gate drains, so that it doesn't delay the
/// shutdown.
async fn watch(shared: &Shared, service: &str, reply: &mut Reply) {
    let mut sent = None;
    loop {
        let draining = *shared.phase.borrow() >= Phase::Draining;
        let now = status(shared, service);
        if sent.replace(now) != Some(now) {
            send_status(reply, now);
        }
        if draining {
            return reply.end(Code::Unavailable, "the gate is draining");
        }
        tokio::select! {
            () = reply.cancelled() => return,
            () = shared.reached(Phase::Draining) => {}
            () = tokio::time::sleep(WATCH_PERIOD) => {}
        }
    }
}

fn send_status(reply: &mut Reply, status: Status) {
    let frame = Frame::build(2, |out| {
        wire::put_number(out, 1, status as u64);
        Ok(())
    });
    if let Ok(frame) = frame {
        reply.send(frame);
    }
}
