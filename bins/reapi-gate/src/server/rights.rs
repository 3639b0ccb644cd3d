//! `GET /v1/token/explain`: what the gate would do with each call that carries the caller's token.

use std::net::IpAddr;

use http::StatusCode;
use http::request::Parts;
use serde_json::{Value, json};

use super::{Loaded, Worker};
use crate::audit::{Identity, Record};
use crate::base::clip;
use crate::policy::{Code, Refusal, Rpc, Verdict};

pub(super) const PATH: &str = "/v1/token/explain";

pub(super) async fn answer(
    worker: &Worker,
    loaded: &Loaded,
    peer: IpAddr,
    head: &Parts,
) -> (StatusCode, Value) {
    let refusal = match explain(worker, loaded, peer, head).await {
        Ok(rights) => return (StatusCode::OK, rights),
        Err(refusal) => refusal,
    };
    let (status, error) = match refusal.reason.code() {
        Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "invalid_token"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable"),
    };
    (
        status,
        json!({"error": error, "error_description": refusal.message}),
    )
}

/// It tells the holder of a valid token only what making each call would.
async fn explain(
    worker: &Worker,
    loaded: &Loaded,
    peer: IpAddr,
    head: &Parts,
) -> Result<Value, Refusal> {
    let (cx, audit) = (&worker.shared.cx, &worker.lane.audit);
    audit.check_room()?;
    let mut record = Record::new(audit, cx.now(), peer, "TokenExplain");
    let caller = loaded
        .proxy
        .verifier
        .authenticate(&head.headers, || cx.now())
        .await;
    let caller = caller.inspect_err(|refusal| record.rejected(refusal.reason))?;
    let mut query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let asked = query
        .find(|(name, _)| name == "instance")
        .map(|(_, value)| value);
    let instance = asked.as_deref().unwrap_or(caller.tenant.as_str());
    record.set_instance(instance);
    record.forwarded(&caller.tenant, None);
    record.identity = Identity::Caller(caller.clone());

    let policy = &loaded.proxy.policy;
    let verdict = |rpc: Rpc| {
        let (outcome, refusal) = match policy.decide(Ok(&caller), rpc, instance) {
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
    Ok(json!({
        "mode": policy.mode.name(),
        "iss": caller.iss,
        "sub": caller.sub,
        "tenant": caller.tenant.as_str(),
        "scopes": caller.scopes.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "instance": clip(instance),
        "calls": Rpc::ALL.map(verdict).as_slice(),
    }))
}
