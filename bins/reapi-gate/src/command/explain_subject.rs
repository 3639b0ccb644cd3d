//! The part of `reapi-gate explain` for a job's or a developer's OIDC token: what the exchange
//! would do with it.

use hallpass_core::{Context, Error, Result};

use super::output::{print_lines, refused};
use crate::exchange::Exchange;
use crate::server::LoadedConfig;

/// Returns the exchange if `token` should be explained as a subject token, and `None` if it should
/// be explained as the bearer token of a call. An issuer may be trusted for both, and then `--rpc`
/// decides.
pub(super) fn exchange_for<'a>(
    loaded: &'a LoadedConfig,
    token: &str,
    has_rpc: bool,
) -> Option<&'a Exchange> {
    let exchange = loaded.exchange.as_ref()?;
    let issuer = crate::token::Jwt::parse(token).ok()?.issuer().to_owned();
    let is_trusted = loaded
        .config
        .issuers
        .iter()
        .any(|listed| listed.issuer == issuer);
    let is_for_calls = is_trusted || issuer == exchange.issuer;
    let is_for_exchange = match exchange.knows(&issuer) {
        true => !(is_for_calls && has_rpc),
        false => !is_for_calls && !has_rpc,
    };
    is_for_exchange.then_some(exchange)
}

/// Prints the exchange's steps, and returns the token that it would mint. That token is never
/// printed.
pub(super) fn run(
    cx: &Context,
    exchange: &Exchange,
    token: &str,
    tenant: Option<&str>,
) -> Result<String> {
    let (lines, outcome) = crate::net::runtime()?.block_on(exchange.dry_run(cx, token, tenant));
    print_lines(&lines)?;
    outcome.map_err(|refusal| refused(&refusal))
}

pub(super) fn needs_rpc() -> Error {
    Error::invalid(
        "stdin holds no token for the exchange, and no call is named",
        "pass --rpc, such as --rpc GetActionResult",
    )
}
