//! `reapi-gate explain`: prints what the gate would decide about a call, without making it.

use std::path::Path;

use hallpass_core::internal::text;
use hallpass_core::{Context, Error, Result};

use super::explain_subject;
use super::output::{print_lines, refused};
use crate::config::Config;
use crate::policy::{Reason, Rpc, Service, Verdict};
use crate::server::LoadedConfig;

pub(super) fn run(
    cx: &Context,
    path: &Path,
    rpc: Option<&str>,
    instance: &str,
    tenant: Option<&str>,
) -> Result<()> {
    let rpc = rpc.map(method).transpose()?;
    let loaded = LoadedConfig::new(cx, Config::load(cx, path)?, 1, None)?;
    let input = text::read_from(std::io::stdin(), "stdin")?;
    let token = input.trim().trim_start_matches("Bearer ");
    let exchanged = explain_subject::exchange_for(&loaded, token, rpc.is_some())
        .map(|exchange| explain_subject::run(cx, exchange, token, tenant))
        .transpose()?;
    let Some(rpc) = rpc else {
        return exchanged.map(drop).ok_or_else(explain_subject::needs_rpc);
    };
    let caller = match exchanged.as_deref().unwrap_or(token) {
        "" => Err(Reason::MissingToken.because("there is no token on stdin")),
        token => crate::net::runtime()?.block_on(loaded.proxy.verifier.verify(token, || cx.now())),
    };

    let mut lines = vec![
        ("mode", loaded.proxy.policy.mode.name().to_owned()),
        ("rpc", rpc.name().to_owned()),
    ];
    if let Ok(caller) = &caller {
        let scopes: Vec<_> = caller.scopes.iter().map(ToString::to_string).collect();
        lines.extend([
            ("iss", caller.iss.clone()),
            ("sub", caller.sub.clone()),
            ("tenant", caller.tenant.to_string()),
            ("scopes", scopes.join(", ")),
        ]);
        lines.extend(caller.layer.clone().map(|layer| ("layer", layer)));
    }
    let (outcome, tenant, refusal) =
        match loaded.proxy.policy.decide(caller.as_deref(), rpc, instance) {
            Verdict::Accept(tenant) => ("accept", Some(tenant), None),
            Verdict::WouldReject(tenant, refusal) => ("would_reject", Some(tenant), Some(refusal)),
            Verdict::Reject(refusal) => ("reject", None, Some(refusal)),
        };
    lines.push(("outcome", outcome.to_owned()));
    if let Some(refusal) = &refusal {
        lines.push(("reject_reason", refusal.reason.name().to_owned()));
        lines.push(("status", refusal.reason.code().to_string()));
    }
    let route = tenant.and_then(|tenant| loaded.proxy.routes.get(&tenant));
    if let Some(route) = route
        && let Some(upstream) = route.upstream(route.service_for(rpc))
    {
        let place = match rpc.service() {
            Service::Events => upstream.address.clone(),
            _ => format!(
                "{}, instance `{}`",
                upstream.address,
                route.names.forwarded(instance)
            ),
        };
        lines.push(("upstream", place));
    }
    if let Some(store) = route.and_then(|route| route.store.as_ref())
        && rpc.service() == Service::Cache
    {
        lines.push(("store", store.address.clone()));
    }
    print_lines(&lines)?;
    refusal.map_or(Ok(()), |refusal| Err(refused(&refusal)))
}

fn method(name: &str) -> Result<Rpc> {
    Rpc::from_name(name).ok_or_else(|| {
        let cause = format!(
            "the gate answers `{}` with UNIMPLEMENTED",
            crate::base::clip(name)
        );
        Error::invalid(
            cause,
            format!("use one of {}", Rpc::ALL.map(Rpc::name).join(", ")),
        )
    })
}
