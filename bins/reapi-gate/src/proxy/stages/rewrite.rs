//! Stage 4: make the backend's request from the caller's, and choose how the response is edited.

use super::authorize::Authorized;
use crate::policy::{Refusal, Rpc, Verdict};
use crate::proxy::call::Call;
use crate::proxy::capabilities::Offer;
use crate::proxy::messages::Frame;
use crate::proxy::metadata;
use crate::proxy::requests::Rest;
use crate::proxy::responses::Edit;
use crate::proxy::route::Destination;
use crate::proxy::target::{self, Target, malformed};
use crate::proxy::upload::{SizeLimit, Write};

/// A request that is ready for its backend. Its headers are in the [`Call`].
pub(super) struct Outbound<'a> {
    pub(super) destination: Destination<'a>,
    pub(super) first: Frame,
    /// Present for a request that is a stream.
    pub(super) rest: Option<Rest<'a>>,
    pub(super) edit: Option<Edit<'a>>,
}

pub(super) fn run<'a>(
    call: &mut Call<'a>,
    authorized: &Authorized<'a, '_>,
    size_limit: Option<SizeLimit<'a>>,
) -> Result<Outbound<'a>, Refusal> {
    let Authorized {
        destination,
        first,
        given_name,
        ..
    } = *authorized;
    let name = authorized.target.forwarded(&destination.route.names);
    let resource_name = matches!(authorized.target, Target::Resource(_)).then_some(&*name);
    let headers = &mut call.head.headers;
    metadata::rename_resource(headers, resource_name)?;
    let caller = authorized.caller.as_deref().ok();
    metadata::prepare_for_backend(headers, destination.route, call.connection, caller);

    let rest = match size_limit {
        Some(limit) => Some(Rest::Write(Write::new(given_name, &name, limit))),
        None => destination.rpc.takes_stream().then_some(Rest::Events),
    };
    let first = match name == given_name {
        true => first.clone(),
        false => (call.reader).hold(target::renamed(first, &name).map_err(malformed)?)?,
    };
    Ok(Outbound {
        destination,
        first,
        rest,
        edit: response_edit(call, authorized),
    })
}

fn response_edit<'a>(call: &Call<'a>, authorized: &Authorized<'a, '_>) -> Option<Edit<'a>> {
    let (proxy, route) = (call.proxy, authorized.destination.route);
    let would_pass = |rpc| {
        let (caller, instance) = (authorized.caller.as_deref(), authorized.target.instance());
        !matches!(
            proxy.policy.decide(caller, rpc, instance),
            Verdict::Reject(_)
        )
    };
    match authorized.destination.rpc {
        Rpc::GetCapabilities => Some(Edit::Capabilities(Offer {
            may_update: would_pass(Rpc::UpdateActionResult),
            may_execute: would_pass(Rpc::Execute),
            api_2_0: route.api_2_0,
            max_message_bytes: proxy.max_message_bytes,
        })),
        Rpc::Execute | Rpc::WaitExecution => Some(Edit::Operations {
            names: &proxy.operations,
            tenant: route.tenant().as_str(),
        }),
        _ => None,
    }
}
