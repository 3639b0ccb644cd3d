//! Stage 6: complete the audit row, count the call in the metrics, and tell the caller of a failure.

use std::time::Instant;

use crate::base::log;
use crate::policy::{Code, Reason, Refusal, Rpc, Service};
use crate::proxy::broken::{Broken, unless_cancelled};
use crate::proxy::call::Call;
use crate::proxy::reply::Reply;
use crate::proxy::route::Destination;

/// Ends a call that was refused before anything was sent to a backend.
pub(super) async fn refused(mut call: Call<'_>, refusal: Refusal, reply: &mut Reply) {
    call.record.rejected(refusal.reason);
    let account = call.reader.inflow.account;
    // This writes the row, and frees the call's memory for the length of the pause.
    drop(call);
    let will_be_retried =
        refusal.reason.code() == Code::ResourceExhausted && refusal.reason != Reason::TooLarge;
    if will_be_retried && let Some(pause) = account.pause() {
        let _ = unless_cancelled(tokio::time::sleep(pause), |cx| reply.poll_cancelled(cx)).await;
    }
    reply.refuse(&refusal);
}

/// Ends a call that reached the send stage.
pub(super) fn ended(
    call: &mut Call<'_>,
    destination: Destination<'_>,
    ended: Result<Option<u8>, Broken>,
    started: Instant,
    reply: &mut Reply,
) {
    let Destination {
        rpc,
        route,
        backend,
    } = destination;
    match ended {
        Ok(status) => {
            route.quota.traffic().count_response(rpc, status);
            if backend.set_down(false) {
                let (key, tenant) = (rpc.service().key(), route.tenant());
                log(format_args!("the {key} of {tenant} answers again"));
            }
        }
        Err(Broken::CallerLeft) => {}
        Err(Broken::Refused(refusal, instance)) => {
            if rpc == Rpc::Write {
                call.record.rejected(refusal.reason);
                instance.inspect(|name| call.record.set_instance(name));
            }
            if refusal.reason == Reason::Overloaded {
                route.quota.traffic().cut.inc();
            }
            reply.refuse(&refusal);
        }
        Err(Broken::Backend(cause)) => {
            call.worker.metrics.count_upstream_failure(route.tenant());
            reply.refuse(&backend_failed(destination, &cause));
        }
    }
    call.worker.metrics.time_call(rpc, started.elapsed());
    call.record.write();
}

/// Logs the cause for the operator, once for each outage. The caller is told only what to do.
fn backend_failed(destination: Destination<'_>, cause: &str) -> Refusal {
    let (service, tenant) = (destination.rpc.service(), destination.route.tenant());
    if destination.backend.set_down(true) {
        let (key, address) = (service.key(), destination.backend.address());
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
