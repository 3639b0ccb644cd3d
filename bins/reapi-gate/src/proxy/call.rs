//! One RPC from start to end: authenticate, read its target, decide, audit, forward.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, Method, Request};

use super::capabilities::Offer;
use super::messages::{Frame, Reader};
use super::relay::{self, Broken, Edit, Names};
use super::status::Reply;
use super::target::{self, Target};
use super::{Lane, Proxy, Uploads};
use crate::audit::{Identity, Record};
use crate::base::clip;
use crate::policy::{Caller, Mode, Reason, Refusal, Rpc, Tenant, Verdict};
use crate::upstream::Upstream;

// A call that will be refused for its token is read only to name its instance in the audit log.
const STRANGER_BYTES: usize = 64 << 10;
const STRANGER_PATIENCE: Duration = Duration::from_secs(2);
/// A response that the gate edits is held whole. A small limit on requests mustn't refuse it.
const RESPONSE_BYTES: u32 = 16 << 20;

type Authenticated = Result<Arc<Caller>, Refusal>;

/// A call that may go to its upstream.
struct Admitted<'a> {
    rpc: Rpc,
    tenant: &'a Tenant,
    upstream: &'a Upstream,
    first: Frame,
    /// Present for a Write, the one call with later messages.
    names: Option<Names>,
    edit: Option<Edit<'a>>,
}

pub(crate) async fn serve(
    proxy: &Proxy,
    lane: &Lane,
    peer: IpAddr,
    uploads: Uploads,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
    let started = Instant::now();
    let mut reply = Reply {
        head: respond,
        body: None,
    };
    if let Err(refusal) = lane.audit.check_room() {
        lane.metrics.unaudited.inc();
        return reply.refuse(&refusal);
    }
    let (head, body) = request.into_parts();
    let mut reader = Reader::new(body, proxy.max_message_bytes);
    let rpc = Rpc::from_path(head.uri.path()).filter(|_| head.method == Method::POST);
    let mut record = Record::new(
        &lane.audit,
        lane.cx.now(),
        peer,
        rpc.map_or("unknown", Rpc::name),
    );

    let caller = match proxy.policy.mode {
        Mode::Off => Err(Reason::MissingToken.because("")),
        _ => {
            proxy
                .verifier
                .authenticate(&head.headers, || lane.cx.now())
                .await
        }
    };
    if let Ok(caller) = &caller {
        record.identity = Identity::Caller(Arc::clone(caller));
    }
    let admitted = match admit(proxy, &head, rpc, &caller, &mut reader, &mut record).await {
        Ok(admitted) => admitted,
        Err(refusal) => {
            record.rejected(refusal.reason);
            drop(record);
            return reply.refuse(&refusal);
        }
    };
    let Admitted {
        rpc,
        tenant,
        upstream,
        ..
    } = admitted;
    // A Write's row waits for its end, since a later message can still get it refused.
    let mut record = Some(record).filter(|_| rpc == Rpc::Write);
    let _upload = (rpc == Rpc::Write).then(|| uploads.add());

    match forward(
        lane.index,
        proxy,
        admitted,
        head.headers,
        &mut reader,
        &mut reply,
    )
    .await
    {
        Ok(()) if upstream.set_down(false) => {
            crate::base::log(format_args!("the upstream of {tenant} answers again"))
        }
        Ok(()) | Err(Broken::CallerLeft) => {}
        Err(Broken::Refused(refusal, instance)) => {
            if let Some(record) = &mut record {
                record.rejected(refusal.reason);
                instance.inspect(|name| record.set_instance(name));
            }
            reply.refuse(&refusal);
        }
        Err(Broken::Upstream(cause)) => {
            lane.metrics.count_upstream_failure(tenant);
            if upstream.set_down(true) {
                crate::base::log(format_args!(
                    "warning: the upstream of {tenant}, {}, failed: {cause}",
                    upstream.address
                ));
            }
            reply.refuse(&Reason::Unavailable.because(format!(
                "the cache of tenant `{tenant}` is unavailable; try again, or see the gate's log"
            )));
        }
    }
    lane.metrics.time_call(rpc, started.elapsed());
}

async fn admit<'a>(
    proxy: &'a Proxy,
    head: &Parts,
    rpc: Option<Rpc>,
    caller: &Authenticated,
    reader: &mut Reader,
    record: &mut Record<'_>,
) -> Result<Admitted<'a>, Refusal> {
    let rpc = rpc.ok_or_else(|| {
        record.set_unknown_method(head.uri.path());
        Reason::UnknownMethod.because(format!("the gate doesn't serve {}", clip(head.uri.path())))
    })?;
    let doomed = caller
        .as_ref()
        .err()
        .filter(|_| proxy.policy.mode == Mode::Enforce);
    // Whatever else is wrong with a stranger's request, the answer is about its token.
    let token_first = |refusal| doomed.cloned().unwrap_or(refusal);
    reader.patience = Some(proxy.idle_time);
    let first = match doomed {
        Some(refusal) => {
            reader.max_bytes = STRANGER_BYTES;
            let read = tokio::time::timeout(STRANGER_PATIENCE, first_message(rpc, head, reader));
            Box::pin(read)
                .await
                .ok()
                .and_then(Result::ok)
                .ok_or_else(|| refusal.clone())?
        }
        None => first_message(rpc, head, reader).await?,
    };
    let given = target::name_of(&first).map_err(token_first)?;
    let target = Target::parse(rpc, given, &proxy.operations).map_err(token_first)?;
    record.set_instance(target.instance());

    let decide = |rpc| {
        proxy
            .policy
            .decide(caller.as_deref(), rpc, target.instance())
    };
    let (tenant, objection) = match decide(rpc) {
        Verdict::Accept(tenant) => (tenant, None),
        Verdict::WouldReject(tenant, refusal) => (tenant, Some(refusal.reason)),
        Verdict::Reject(refusal) => return Err(refusal),
    };
    let (tenant, upstream) = proxy
        .upstreams
        .get_key_value(&tenant)
        .ok_or_else(|| Reason::UnknownTenant.because("the tenant has no upstream"))?;
    record.forwarded(tenant, objection);

    let passes = |rpc| !matches!(decide(rpc), Verdict::Reject(_));
    let edit = match rpc {
        Rpc::GetCapabilities => Some(Edit::Capabilities(Offer {
            may_update: passes(Rpc::UpdateActionResult),
            may_execute: passes(Rpc::Execute),
            api_2_0: upstream.api_2_0,
            max_message_bytes: proxy.max_message_bytes,
        })),
        Rpc::Execute | Rpc::WaitExecution => Some(Edit::Operations {
            names: &proxy.operations,
            tenant: tenant.as_str(),
        }),
        _ => None,
    };
    let forwarded = target.under(&upstream.instance);
    let renamed = (forwarded != given)
        .then(|| target::renamed(&first, &forwarded))
        .transpose()
        .map_err(target::malformed)?;
    let names = (rpc == Rpc::Write).then(|| Names {
        given: given.to_owned(),
        forwarded,
    });
    Ok(Admitted {
        rpc,
        tenant,
        upstream,
        first: renamed.unwrap_or(first),
        names,
        edit,
    })
}

/// The first message, which for all but a Write must be the only one.
async fn first_message(rpc: Rpc, head: &Parts, reader: &mut Reader) -> Result<Frame, Refusal> {
    let kind = head.headers.get(CONTENT_TYPE).map(|kind| kind.as_bytes());
    if !matches!(kind, Some(b"application/grpc" | b"application/grpc+proto")) {
        return Err(Reason::MalformedRequest
            .because("the gate takes only protobuf; send content-type application/grpc"));
    }
    let first = reader
        .next()
        .await?
        .ok_or_else(|| Reason::MalformedRequest.because("the request has no message"))?;
    if rpc != Rpc::Write && reader.next().await?.is_some() {
        return Err(Reason::MalformedRequest.because(format!("{} takes one message", rpc.name())));
    }
    Ok(first)
}

/// Dropping the upstream call, as every early return does, cancels it.
async fn forward(
    worker: usize,
    proxy: &Proxy,
    admitted: Admitted<'_>,
    metadata: HeaderMap,
    reader: &mut Reader,
    reply: &mut Reply,
) -> Result<(), Broken> {
    let Admitted {
        rpc,
        upstream,
        first,
        names,
        edit,
        ..
    } = admitted;
    let call = relay::unless_reset(upstream.call(worker, rpc, metadata), |cx| {
        reply.head.poll_reset(cx)
    });
    let mut call = call.await?.map_err(Broken::Upstream)?;
    // If this fails, the response says why.
    let _ = call.request.send_data(first.into_bytes(), names.is_none());
    let download = relay::download(
        &mut call.response,
        reply,
        edit,
        proxy.max_message_bytes.max(RESPONSE_BYTES),
    );
    let Some(names) = names else {
        return download.await;
    };
    let upload = Box::pin(relay::upload(reader, &mut call.request, &names));
    tokio::select! {
        biased;
        ended = download => ended,
        broken = upload => Err(broken),
    }
}
