//! Stage 6: complete the audit row, count the call in the metrics, and tell the caller of a failure.

use std::time::Instant;

use crate::policy::{Code, Reason, Refusal, Rpc, Service};
use crate::proxy::aborted::{CallAborted, unless_cancelled};
use crate::proxy::call::Call;
use crate::proxy::reply::Reply;
use crate::proxy::route::Destination;

/// Ends a call that was refused before anything was sent to a backend.
pub(super) async fn refused(mut call: Call<'_>, refusal: Refusal, reply: &mut Reply) {
    call.record.rejected(refusal.reason);
    let account = call.reader.inflow.account;
    // Dropping the call writes its audit row, and frees its memory before the pause below.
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
    ended: Result<Option<u8>, CallAborted>,
    started: Instant,
    reply: &mut Reply,
) {
    let Destination { rpc, route, .. } = destination;
    match ended {
        Ok(status) => {
            route.quota.traffic().count_response(rpc, status);
            destination.log_health(None);
        }
        Err(CallAborted::CallerLeft) => {}
        Err(CallAborted::Refused(refusal, instance)) => {
            if rpc == Rpc::Write {
                call.record.rejected(refusal.reason);
                instance.inspect(|name| call.record.set_instance(name));
            }
            if refusal.reason == Reason::Overloaded {
                route.quota.traffic().cut.inc();
            }
            reply.refuse(&refusal);
        }
        Err(CallAborted::Backend(cause)) => {
            call.worker.metrics.count_upstream_failure(route.tenant());
            destination.log_health(Some(&cause));
            reply.refuse(&unavailable(destination));
        }
    }
    call.worker.metrics.time_call(rpc, started.elapsed());
    call.record.write();
}

/// The caller is told only what to do. The cause is for the operator.
fn unavailable(destination: Destination<'_>) -> Refusal {
    let (service, tenant) = (destination.service, destination.route.tenant());
    let what = match service {
        Service::Cache => "cache",
        Service::Execution => "executor",
        Service::Assets => "asset service",
        Service::Events => "build event service",
    };
    Reason::Unavailable.because(format!(
        "the {what} of tenant `{tenant}` is unavailable; try again, or see the gate's log"
    ))
}
