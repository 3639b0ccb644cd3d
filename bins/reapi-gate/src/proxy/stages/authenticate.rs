//! Stage 1: who is calling. A call that needs a valid token and has none ends here.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use crate::audit::Identity;
use crate::policy::{Caller, Code, Mode, Reason, Refusal, Rpc};
use crate::proxy::call::Call;
use crate::proxy::limits::{Account, Activity};
use crate::proxy::state::Proxy;

// A call that will be refused for its token is read only so that its audit row names the instance.
// These constants limit how much is read, and for how long.
const REFUSED_CALL_BYTES: usize = 64 << 10;
const REFUSED_CALL_TIME: Duration = Duration::from_secs(2);

/// The token's holder, or what is wrong with the token.
pub(super) type TokenCheck = Result<Arc<Caller>, Refusal>;

pub(super) struct Authenticated<'a> {
    /// An error if the call goes on without a valid token, as an anonymous read or because the mode
    /// is not `enforce`.
    pub(super) caller: TokenCheck,
    /// The memory account that pays for the call until its tenant is known.
    pub(super) account: &'a Account,
}

pub(super) async fn run<'a>(
    call: &mut Call<'a>,
    rpc: Option<Rpc>,
) -> Result<Authenticated<'a>, Refusal> {
    let Proxy {
        policy,
        memory,
        routes,
        ..
    } = call.proxy;
    let caller = check_token(call).await?;
    let account = match &caller {
        Ok(caller) => {
            call.record.identity = Identity::Caller(Arc::clone(caller));
            let route = routes.get(&caller.tenant);
            route.map_or(&memory.unrouted, |route| route.quota.account())
        }
        Err(_) if policy.mode != Mode::Enforce => &memory.anonymous,
        Err(refusal) if rpc.is_some_and(|rpc| policy.may_be_anonymous(refusal, rpc)) => {
            call.limit_peer(Activity::Anonymous)?;
            &memory.anonymous
        }
        Err(refusal) => return Err(Box::pin(refuse(call, rpc, refusal)).await),
    };
    Ok(Authenticated { caller, account })
}

/// Counts an anonymous call that a later stage refused. Each IP address has a rate limit on refused
/// calls. Returns the refusal to send.
pub(super) fn count_refusal(call: &mut Call<'_>, caller: &TokenCheck, refusal: Refusal) -> Refusal {
    let is_counted = caller.is_err()
        && call.proxy.policy.mode == Mode::Enforce
        && refusal.reason.code() != Code::ResourceExhausted;
    if is_counted && let Err(limited) = call.limit_peer(Activity::Refused) {
        return limited;
    }
    refusal
}

/// Verifies the call's token. The outer error means that the call would have to wait for the
/// issuer's keys, and the memory budget has no room for it to do so.
async fn check_token(call: &mut Call<'_>) -> Result<TokenCheck, Refusal> {
    let (proxy, worker) = (call.proxy, call.worker);
    if proxy.policy.mode == Mode::Off {
        return Ok(Err(Reason::MissingToken.because("")));
    }
    let headers = &call.head.headers;
    let mut check = pin!(proxy.verifier.authenticate(headers, || worker.cx.now()));
    if let Poll::Ready(caller) = poll_fn(|cx| Poll::Ready(check.as_mut().poll(cx))).await {
        return Ok(caller);
    }
    let inflow = &mut call.reader.inflow;
    inflow.account = &proxy.memory.anonymous;
    let _reservation = inflow.account.reserve_call(headers)?;
    inflow.during(check).await
}

/// Fills in the audit row of a call with a bad token. Errors in its message are not reported, so
/// that the caller hears about the token first.
async fn refuse(call: &mut Call<'_>, rpc: Option<Rpc>, refusal: &Refusal) -> Refusal {
    let account = &call.proxy.memory.unauthenticated;
    let rpc = match (call.limit_peer(Activity::Refused)).and_then(|()| call.served_method(rpc)) {
        Ok(rpc) => rpc,
        Err(other) => {
            call.reader.inflow.account = account;
            return other;
        }
    };
    call.reader.max_bytes = REFUSED_CALL_BYTES;
    if call.charge_to(account).is_ok()
        && let Ok(Ok(first)) =
            tokio::time::timeout(REFUSED_CALL_TIME, call.first_message(rpc)).await
    {
        let _ = call.read_target(rpc, &first);
    }
    refusal.clone()
}
