//! `reapi-gate explain` for a job's or a developer's own token: what the exchange would make of it.

use hallpass_core::{Context, Error, Result};

use super::output::{print_lines, refused};
use crate::exchange::Exchange;
use crate::server::Loaded;

/// The exchange, if `token` is one to take there and not straight to a call.
pub(super) fn exchange_for<'a>(
    loaded: &'a Loaded,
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
    let opens_the_gate = is_trusted || issuer == exchange.issuer;
    let goes_there = match exchange.knows(&issuer) {
        true => !(opens_the_gate && has_rpc),
        false => !opens_the_gate && !has_rpc,
    };
    goes_there.then_some(exchange)
}

/// Prints the exchange's reasoning, and returns the token that it would give, which is never shown.
pub(super) fn run(
    cx: &Context,
    exchange: &Exchange,
    token: &str,
    tenant: Option<&str>,
) -> Result<String> {
    let (lines, outcome) = crate::net::runtime()?.block_on(exchange.rehearse(cx, token, tenant));
    print_lines(&lines)?;
    outcome.map_err(|refusal| refused(&refusal))
}

pub(super) fn needs_rpc() -> Error {
    Error::invalid(
        "stdin holds no token for the exchange, and no call is named",
        "pass --rpc, such as --rpc GetActionResult",
    )
}
