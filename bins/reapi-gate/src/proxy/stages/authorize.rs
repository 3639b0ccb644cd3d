//! Stage 2: ask the policy about the call, and find the tenant and the backend that it is for.

use super::authenticate::TokenCheck;
use crate::policy::{Reason, Refusal, Rpc, Verdict};
use crate::proxy::call::Call;
use crate::proxy::messages::Frame;
use crate::proxy::route::Destination;
use crate::proxy::target::Target;
use crate::proxy::{layer, metadata};

/// A call that the policy allows. It borrows from the call's first message.
pub(super) struct Authorized<'a, 'm> {
    pub(super) destination: Destination<'a>,
    pub(super) caller: &'m TokenCheck,
    /// Whether the caller may write the tenant's action cache.
    pub(super) is_trusted: bool,
    pub(super) first: &'m Frame,
    /// The instance, resource or operation name, as the caller wrote it.
    pub(super) given_name: &'m str,
    pub(super) target: Target<'m>,
}

pub(super) fn run<'a, 'm>(
    call: &mut Call<'a>,
    rpc: Rpc,
    caller: &'m TokenCheck,
    first: &'m Frame,
) -> Result<Authorized<'a, 'm>, Refusal> {
    let proxy = call.proxy;
    let (given_name, target) = call.read_target(rpc, first)?;
    let verdict = (proxy.policy).decide(caller.as_deref(), rpc, target.instance());
    let (tenant, objection) = match verdict {
        Verdict::Accept(tenant) => (tenant, None),
        Verdict::WouldReject(tenant, refusal) => (tenant, Some(refusal.reason)),
        Verdict::Reject(refusal) => return Err(refusal),
    };
    let destination = (proxy.routes.get(&tenant))
        .and_then(|route| route.destination(rpc))
        .ok_or_else(|| Reason::UnknownTenant.because("the tenant has no upstream"))?;
    call.record.forwarded(&tenant, objection);
    if matches!(target, Target::Resource(_)) {
        metadata::check_resource_name(&call.head.headers, given_name)?;
    }
    let is_trusted = proxy.policy.is_trusted(caller.as_deref().ok());
    layer::refuse_named_key(rpc, first.message(), is_trusted)?;
    Ok(Authorized {
        destination,
        caller,
        is_trusted,
        first,
        given_name,
        target,
    })
}
