//! `login` and `logout`: a developer's login at the provider that a gate names.

use std::io;
use std::time::Duration;

use hallpass_core::cell::{self, Cell, CellSource, Ended, Gate, LoggedIn, Login};
use hallpass_core::internal::cli::say;
use hallpass_core::{Context, Error, Result};
use jiff::SignedDuration;
use url::Url;

use crate::certificates;
use crate::online::gate_at;
use crate::own_program::PROGRAM;
use crate::routes::{Routes, Source};
use crate::target::Target;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The cell, as in https://cache.example.com [default: the workspace's]
    url: Option<String>,
    /// Show a code to confirm in a browser on any machine
    #[arg(long)]
    device: bool,
    /// Only print the link, and also take the address that the browser ends at on stdin
    #[arg(long, conflicts_with = "device")]
    no_browser: bool,
    /// The provider, when the gate takes logins from several
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// How long to wait for the browser
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    timeout: Duration,
}

fn duration(text: &str) -> std::result::Result<Duration, &'static str> {
    let with_units = || text.parse::<SignedDuration>().ok()?.try_into().ok();
    let seconds = text.parse().ok().map(Duration::from_secs);
    seconds
        .or_else(with_units)
        .ok_or("expected a time such as 90s or 5m")
}

/// `cx` must have no deadline, since this waits for a person.
pub(crate) fn log_in(cx: &Context, arguments: &Arguments) -> Result<()> {
    let routes = Routes::load(cx)?;
    let known = workspace_gates(cx, &routes)?;
    let gate = match &arguments.url {
        Some(url) => named_gate(cx, &routes, url)?,
        None => only_gate(&known)?,
    };
    let cx = &certificates::for_cells(cx, &routes, Target::parse(&gate.to_string()).ok().as_ref());
    let login = Login::prepare(cx, &gate, arguments.issuer.as_deref())?;
    say(format_args!(
        "{gate} takes logins from {}, with the client {}.",
        login.issuer(),
        login.client_id()
    ));
    let LoggedIn { name, storage } = wait_for_user(&login, arguments)?;
    say(format_args!(
        "Logged in as {name}. The login is kept in {storage}."
    ));

    let cell = known.iter().find(|(known, _)| *known == gate);
    let cell = cell.map(|&(_, cell)| cell);
    login
        .try_out(cell.unwrap_or(&Cell::default()))
        .map_err(|error| error.during("the login gives no cell token yet"))?;
    match cell.map(|cell| login.outranked_by(cell)) {
        Some(None) => {}
        Some(Some(source)) => say(format_args!(
            "warning: builds here won't use this login, since another source comes first: {source}"
        )),
        None => say(format_args!(
            "note: no route here leads to {gate}; in a workspace that needs one, run `{PROGRAM} setup {gate}`"
        )),
    }
    Ok(())
}

fn wait_for_user(login: &Login, arguments: &Arguments) -> Result<LoggedIn> {
    if arguments.device {
        return login.by_code(arguments.timeout, |code| {
            say(format_args!(
                "Confirm the code {} at this link, on any machine:",
                code.user_code
            ));
            say(code.url());
        });
    }
    login.by_browser(arguments.timeout, |page| {
        say("Log in at this link:");
        say(page.url());
        if arguments.no_browser || !page.open_browser() {
            say("If your browser is on another machine, paste here the address that it ends at.");
            page.accept_pasted(io::stdin());
        }
    })
}

pub(crate) fn log_out(cx: &Context, url: Option<&str>) -> Result<()> {
    let routes = Routes::load(cx)?;
    let known = workspace_gates(cx, &routes)?;
    let gates = match url {
        Some(url) => vec![named_gate(cx, &routes, url)?],
        None => known.iter().map(|(gate, _)| gate.clone()).collect(),
    };
    let cx = &certificates::for_cells(cx, &routes, None);
    let ended = cell::log_out(cx, &gates)?;
    if ended.is_empty() {
        let at = match gates.is_empty() {
            true => String::new(),
            false => format!(" for {}", list(&gates)),
        };
        say(format_args!(
            "No login was stored{at}. Cleared cached tokens."
        ));
    }
    let failures: Vec<_> = ended.into_iter().map(report).collect();
    for (gate, cell) in known.iter().filter(|(gate, _)| gates.contains(gate)) {
        if let Ok(source) = CellSource::resolve(cx, cell) {
            say(format_args!(
                "note: builds here still have a source of tokens for {gate}: {source}"
            ));
        }
    }
    failures.into_iter().collect()
}

fn report(Ended { gate, revoked }: Ended) -> Result<()> {
    let of = gate.map(|gate| format!(" of {gate}")).unwrap_or_default();
    let revoked = revoked.map_err(|error| {
        error
            .during(format_args!(
                "logged out{of} here, but the refresh token may still work"
            ))
            .with_next_step("end the session at your provider")
    })?;
    let remark = match revoked {
        true => "",
        false => " The provider has no way to revoke the refresh token.",
    };
    say(format_args!(
        "Logged out{of}, and cleared cached tokens.{remark}"
    ));
    Ok(())
}

/// The distinct gates that the workspace's routes get tokens from. Each comes with the settings of
/// the first route that uses it.
fn workspace_gates<'a>(cx: &Context, routes: &'a Routes) -> Result<Vec<(Gate, &'a Cell)>> {
    let mut gates = Vec::new();
    for cell in routes.cells().map(|(_, settings)| &settings.cell) {
        let is_new = |gate: &Gate| gates.iter().all(|(seen, _)| seen != gate);
        let gate = cell.gate(cx)?.filter(is_new);
        gates.extend(gate.map(|gate| (gate, cell)));
    }
    Ok(gates)
}

fn only_gate(known: &[(Gate, &Cell)]) -> Result<Gate> {
    let cause = match known {
        [(only, _)] => return Ok(only.clone()),
        [] => "no cell is configured here".to_owned(),
        _ => format!(
            "this workspace has several cells, {}",
            list(known.iter().map(|(gate, _)| gate))
        ),
    };
    Err(Error::invalid(
        cause,
        format!("name yours, as in `{PROGRAM} login https://cache.example.com`"),
    ))
}

fn list<'a>(gates: impl IntoIterator<Item = &'a Gate>) -> String {
    let names: Vec<_> = gates.into_iter().map(Gate::to_string).collect();
    names.join(" and ")
}

/// The gate that the user named. An HTTP URL is taken as the gate itself, so that a workspace's
/// routes can't redirect the login. A bare host or a gRPC URL names a cache, whose route may give
/// another address for the exchange.
fn named_gate(cx: &Context, routes: &Routes, text: &str) -> Result<Gate> {
    let text = text.trim();
    let uri = match text.contains("://") {
        true => text.to_owned(),
        false => format!("grpcs://{text}"),
    };
    let target = Target::parse(&uri)?;
    if Url::parse(&uri).is_ok_and(|url| url.scheme().starts_with("http")) {
        return Ok(Gate::at(target.url().clone()));
    }
    let routed = match routes.matching(&target).first().map(|route| &route.source) {
        Some(Source::Cell(settings)) => settings.cell.gate(cx)?,
        _ => None,
    };
    routed.map_or_else(|| gate_at(&uri), Ok)
}
