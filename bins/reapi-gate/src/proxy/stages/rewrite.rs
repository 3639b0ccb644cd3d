//! Stage 4: make the backend's request from the caller's, and choose how the response is edited.
//!
//! This is where the gate keeps untrusted callers from changing what trusted builds get. Their
//! uploads are [verified](crate::proxy::verify), and their results go to a [`Layer`].

use std::borrow::Cow;
use std::time::Duration;

use super::authorize::Authorized;
use crate::digest::{Compressor, Digest};
use crate::policy::{Reason, Refusal, Rpc, Service, Verdict};
use crate::proxy::call::Call;
use crate::proxy::capabilities::{self, CallerCapabilities};
use crate::proxy::layer::Layer;
use crate::proxy::messages::Frame;
use crate::proxy::metadata;
use crate::proxy::requests::LaterMessages;
use crate::proxy::resource::{Resource, random_upload_id};
use crate::proxy::responses::Edit;
use crate::proxy::route::Destination;
use crate::proxy::target::{self, Target, malformed};
use crate::proxy::unary::Unary;
use crate::proxy::upload::{SizeLimit, Write};
use crate::proxy::verify::{self, Failure, VerifiedWrite};

/// How long GetCapabilities waits for a separate executor.
const EXECUTOR_TIME: Duration = Duration::from_secs(5);

/// How a request is sent. Its headers are in the [`Call`].
pub(super) struct Outbound<'a> {
    pub(super) destination: Destination<'a>,
    pub(super) is_trusted: bool,
    /// Present for a request that is a stream.
    pub(super) rest: Option<LaterMessages<'a>>,
    pub(super) edit: Option<Edit<'a>>,
    pub(super) fallback: Option<Fallback<'a>>,
}

/// What is done in place of passing on a backend's NOT_FOUND.
pub(super) enum Fallback<'a> {
    /// Look for the action in the caller's layer.
    Layer(Layer<'a>),
    /// Answer that nothing of the upload has been received.
    NoProgress,
}

/// Builds the backend's request. It also returns a replacement for the caller's first message,
/// unless that can be forwarded unchanged.
pub(super) async fn run<'a>(
    call: &mut Call<'a>,
    authorized: &Authorized<'a, '_>,
    size_limit: Option<SizeLimit<'a>>,
) -> Result<(Outbound<'a>, Option<Frame>), Refusal> {
    let Destination { rpc, route, .. } = authorized.destination;
    let mut request = Request {
        name: authorized.target.forwarded(&route.names),
        first: None,
        outbound: Outbound {
            destination: authorized.destination,
            is_trusted: authorized.is_trusted,
            rest: None,
            edit: None,
            fallback: None,
        },
    };
    if !authorized.is_trusted
        && let Err(failure) = request.confine(call, authorized).await
    {
        call.record.digest = failure.digest.or(call.record.digest.take());
        return Err(failure.refusal);
    }
    let Request {
        name,
        mut first,
        mut outbound,
    } = request;

    let headers = &mut call.head.headers;
    let is_resource = matches!(authorized.target, Target::Resource(_));
    metadata::rename_resource(headers, is_resource.then_some(&*name))?;
    let caller = authorized.caller.as_deref().ok();
    metadata::prepare_for_backend(headers, route, call.connection, caller);
    if first.is_none() && name != authorized.given_name {
        first = Some(target::renamed(authorized.first, &name).map_err(malformed)?);
    }
    match (rpc, size_limit) {
        (Rpc::Write, Some(limit)) if outbound.rest.is_none() => {
            outbound.rest = Some(LaterMessages::Write(Write::new(
                authorized.given_name,
                &name,
                limit,
            )));
        }
        (Rpc::PublishBuildToolEventStream, _) => outbound.rest = Some(LaterMessages::Events),
        (Rpc::GetCapabilities, _) => {
            let request = first.as_ref().unwrap_or(authorized.first);
            let offer = Box::pin(offer(call, authorized, request)).await;
            outbound.edit = Some(Edit::Capabilities(offer));
        }
        (Rpc::Execute | Rpc::WaitExecution, _) => {
            outbound.edit = Some(Edit::Operations {
                names: &call.proxy.operations,
                tenant: route.tenant().as_str(),
            });
        }
        _ => {}
    }
    Ok((outbound, first))
}

/// The backend's request while it is being made.
struct Request<'a, 'm> {
    /// The instance, resource or operation name that the backend gets.
    name: Cow<'m, str>,
    /// A new first message, which already has `name`.
    first: Option<Frame>,
    outbound: Outbound<'a>,
}

impl<'a> Request<'a, '_> {
    /// Applies the rules for a caller that may not write the tenant's action cache.
    async fn confine(
        &mut self,
        call: &mut Call<'a>,
        authorized: &Authorized<'a, '_>,
    ) -> Result<(), Failure> {
        let Destination { rpc, route, .. } = authorized.destination;
        let (first, account) = (authorized.first, call.reader.inflow.account);
        let layer = || Layer::of(authorized.caller.as_ref().ok()?, route.tenant());
        match (rpc, &authorized.target) {
            (Rpc::GetActionResult, _) => self.outbound.fallback = layer().map(Fallback::Layer),
            (Rpc::UpdateActionResult, _) => {
                verify::verify_inlined(first.message(), route.lacking)?;
                let rekeyed = layer().map(|layer| layer.rekey(first)).transpose()?;
                let rekeyed = rekeyed.flatten().ok_or_else(|| {
                    Reason::MalformedRequest.because(
                        "a layer takes only actions whose hash has 40 to 128 digits; use SHA-256 or BLAKE3",
                    )
                })?;
                self.first = Some(match self.name == authorized.given_name {
                    true => rekeyed,
                    false => target::renamed(&rekeyed, &self.name)?,
                });
            }
            (Rpc::BatchUpdateBlobs, _) => {
                let max_bytes = call.proxy.max_message_bytes;
                let batch = verify::verify_batch(
                    first.message(),
                    &self.name,
                    route.lacking,
                    max_bytes,
                    account,
                );
                self.first = Box::pin(batch).await?;
            }
            (Rpc::Write, Target::Resource(resource)) => {
                let Some(expected) = verifiable(resource) else {
                    return route.lacking.allow(|| resource.digest_text());
                };
                call.record.digest = Some(resource.digest_text());
                // A backend may keep the bytes of an abandoned upload, and skip that many when the
                // same id starts again. A new id ties what is stored to what is verified now.
                let instance = route.names.forwarded(resource.instance);
                self.name = resource.plain_upload(instance, &random_upload_id()?).into();
                let (write, first) = VerifiedWrite::start(expected, first, &self.name, account)?;
                self.first = Some(first);
                self.outbound.edit = write.response_edit();
                self.outbound.rest = Some(LaterMessages::Verified(Box::new(write)));
            }
            // Such a caller can't resume, so a client that asks must be told to start again.
            (Rpc::QueryWriteStatus, Target::Resource(resource))
                if verifiable(resource).is_some() =>
            {
                self.outbound.edit = Some(Edit::HideProgress);
                self.outbound.fallback = Some(Fallback::NoProgress);
            }
            _ => {}
        }
        Ok(())
    }
}

fn verifiable(resource: &Resource<'_>) -> Option<(Digest, Compressor)> {
    resource.digest().zip(resource.compressor())
}

/// The capabilities to advertise to this caller. `request` is the caller's GetCapabilities request,
/// already rewritten for the backend.
async fn offer(
    call: &Call<'_>,
    authorized: &Authorized<'_, '_>,
    request: &Frame,
) -> CallerCapabilities {
    let (proxy, route) = (call.proxy, authorized.destination.route);
    let would_pass = |rpc| {
        let (caller, instance) = (authorized.caller.as_deref(), authorized.target.instance());
        !matches!(
            proxy.policy.decide(caller, rpc, instance),
            Verdict::Reject(_)
        )
    };
    let mut offer = CallerCapabilities {
        may_update: would_pass(Rpc::UpdateActionResult),
        may_execute: would_pass(Rpc::Execute),
        api_2_0: route.api_2_0,
        max_message_bytes: proxy.max_message_bytes,
        executor: None,
    };
    if let Some(upstream) = route
        .upstream(Service::Execution)
        .filter(|_| offer.may_execute)
    {
        let executor = Unary {
            upstream,
            worker: call.worker.index,
            account: call.reader.inflow.account,
            timeout: EXECUTOR_TIME,
        };
        let metadata = call.head.headers.clone();
        let answer = (executor.call(Rpc::GetCapabilities, metadata, request.clone())).await;
        let found = answer.and_then(|answer| capabilities::of_executor(answer.message()?));
        // While the executor is down, execution isn't offered, and the cache goes on working.
        if let Some(destination) = route.destination(Rpc::Execute) {
            destination.log_health(found.as_ref().err().map(String::as_str));
        }
        offer.executor = Some(found.unwrap_or_default());
    }
    offer
}
