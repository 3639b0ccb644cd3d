//! `GET /v1/token/explain`: what the gate would do with each call that carries the caller's token.

use std::net::IpAddr;

use http::StatusCode;
use http::request::Parts;
use serde_json::{Value, json};

use super::loaded::LoadedConfig;
use super::worker::Worker;
use crate::audit::{Identity, Record};
use crate::base::clip;
use crate::policy::{Code, Mode, Refusal, Rpc, Verdict};
use crate::proxy::limits::Activity;

pub(super) const PATH: &str = "/v1/token/explain";

pub(super) async fn answer(
    worker: &Worker,
    loaded: &LoadedConfig,
    peer: IpAddr,
    head: &Parts,
) -> (StatusCode, Value) {
    let refusal = match explain(worker, loaded, peer, head).await {
        Ok(rights) => return (StatusCode::OK, rights),
        Err(refusal) => refusal,
    };
    let (status, error) = match refusal.reason.code() {
        Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "invalid_token"),
        Code::ResourceExhausted => (StatusCode::TOO_MANY_REQUESTS, "temporarily_unavailable"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable"),
    };
    (
        status,
        json!({"error": error, "error_description": refusal.message}),
    )
}

/// The answer reveals nothing that the caller couldn't learn by making each call.
async fn explain(
    worker: &Worker,
    loaded: &LoadedConfig,
    peer: IpAddr,
    head: &Parts,
) -> Result<Value, Refusal> {
    let (cx, audit) = (&worker.shared.cx, &worker.context.audit);
    audit.check_room()?;
    let mut record = Record::new(audit, cx.now(), peer, "TokenExplain");
    let proxy = &loaded.proxy;
    let _reservation = (proxy.memory.exchanges.reserve_call(&head.headers))
        .inspect_err(|refusal| record.rejected(refusal.reason))?;
    let policy = &proxy.policy;
    let caller = proxy
        .verifier
        .authenticate(&head.headers, || cx.now())
        .await;
    if let Err(refusal) = &caller {
        record.rejected(refusal.reason);
        // In the other modes a bad token's calls go through.
        if policy.mode == Mode::Enforce {
            (proxy.limit_peer(peer, Activity::Refused, &mut record))
                .inspect_err(|refusal| record.rejected(refusal.reason))?;
            if !policy.may_be_anonymous(refusal, Rpc::GetCapabilities) {
                return Err(refusal.clone());
            }
        }
    }
    let known = caller.as_ref().ok();
    let mut query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let asked = query
        .find(|(name, _)| name == "instance")
        .map(|(_, value)| value);
    let tenant = known.map(|caller| caller.tenant.as_str());
    let instance = asked.as_deref().or(tenant).unwrap_or_default();
    record.set_instance(instance);
    if let Some(caller) = known {
        record.forwarded(&caller.tenant, None);
        record.identity = Identity::Caller(caller.clone());
    }

    let served = Rpc::ALL
        .into_iter()
        .filter(|&rpc| policy.check_served(rpc).is_ok());
    let verdict = |rpc: Rpc| {
        let (outcome, refusal) = match policy.decide(caller.as_deref(), rpc, instance) {
            Verdict::Accept(_) => ("accept", None),
            Verdict::WouldReject(_, refusal) => ("would_reject", Some(refusal)),
            Verdict::Reject(refusal) => ("reject", Some(refusal)),
        };
        json!({
            "rpc": rpc.name(),
            "outcome": outcome,
            "reject_reason": refusal.as_ref().map(|refusal| refusal.reason.name()),
            "message": refusal.map(|refusal| refusal.message),
        })
    };
    let scopes = known.iter().flat_map(|caller| &caller.scopes);
    let mut answer = json!({
        "mode": policy.mode.name(),
        "iss": known.map(|caller| &caller.iss),
        "sub": known.map(|caller| &caller.sub),
        "tenant": tenant,
        "scopes": scopes.map(ToString::to_string).collect::<Vec<_>>(),
        "instance": clip(instance),
        "calls": served.map(verdict).collect::<Vec<_>>(),
    });
    if let Some(layer) = known.and_then(|caller| caller.layer.as_deref()) {
        answer["layer"] = layer.into();
    }
    Ok(answer)
}
