//! Stage 3: apply the tenant's limits. From here on, the call's memory is charged to its tenant's
//! account, which is that tenant's share of the gate's memory budget.

use super::authorize::Authorized;
use crate::policy::{Mode, Refusal, Rpc};
use crate::proxy::call::Call;
use crate::proxy::fields;
use crate::proxy::limits::InFlight;
use crate::proxy::route::Destination;
use crate::proxy::target::{Target, malformed};
use crate::proxy::upload::SizeLimit;

pub(super) struct Reserved<'a> {
    pub(super) in_flight: InFlight<'a>,
    /// Present for a ByteStream.Write, whose later messages count against the limit too.
    pub(super) size_limit: Option<SizeLimit<'a>>,
}

pub(super) fn run<'a>(
    call: &mut Call<'a>,
    authorized: &Authorized<'a, '_>,
) -> Result<Reserved<'a>, Refusal> {
    let Destination { rpc, route, .. } = authorized.destination;
    let (quota, first) = (&route.quota, authorized.first);
    // Anonymous callers stay in their own account, so that they can't use up the tenant's memory.
    let is_anonymous = authorized.caller.is_err() && call.proxy.policy.mode == Mode::Enforce;
    if !is_anonymous {
        call.charge_to(quota.account())?;
    }
    let size_limit = match &authorized.target {
        Target::Resource(resource) if rpc == Rpc::Write => {
            Some(SizeLimit::new(resource, first, quota)?)
        }
        _ => None,
    };
    if rpc == Rpc::BatchUpdateBlobs && quota.limits_blobs() {
        quota.check_blob(fields::largest_blob(first.message()).map_err(malformed)?)?;
    }
    Ok(Reserved {
        in_flight: quota.admit(is_anonymous)?,
        size_limit,
    })
}
