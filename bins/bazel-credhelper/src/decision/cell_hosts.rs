//! Decides whether a host that no route names may get a cell token. This applies when the URI's
//! path is the name of one of a cell's gRPC services.
//!
//! The path alone doesn't prove that the host is a cell. Another vendor's cache has the same paths,
//! anyone can put such a path in a download's URL, and Bazel asks about all of them in the same
//! way.

use hallpass_core::internal::http::is_loopback;
use hallpass_core::{Context, Error, Result};

use crate::bazelrc::{Bazelrc, Flag, host_of};
use crate::netrc;
use crate::own_program::{PROGRAM, is_this_helper};
use crate::routes::{Host, Pattern, Route, Routes, Source};
use crate::target::Target;

/// The environment variable that lists more of the cell's hosts, separated by commas.
const HOSTS: &str = "GF_REAPI_HOSTS";

/// Fails with `NotAuthenticated` unless something marks the target's host as the cell's.
pub(super) fn check(cx: &Context, routes: &Routes, target: &Target) -> Result<()> {
    // Once the user has written a `cell` route, the host must be listed explicitly or be a scope of
    // the helper. The heuristics below are then turned off.
    let may_guess = !routes.cells().any(|(route, _)| route.is_user_defined);
    if may_guess && is_loopback(target.url()) || is_listed(cx, target)? {
        return Ok(());
    }
    let bazelrc = Bazelrc::all(cx, routes.root());
    let is_target = |host: String| host == target.host();
    let helpers = bazelrc.flags.iter().filter_map(Flag::helper);
    let scopes: Vec<_> = helpers
        .filter(|(_, program)| is_this_helper(cx, routes.root(), program))
        .map(|(scope, _)| scope)
        .collect();
    let is_scope = scopes.iter().copied().filter_map(host_of).any(is_target);
    // A cache for which the user has a `.netrc` login is another vendor's, unless it is a scope too.
    let mut endpoints = bazelrc.flags.iter().filter_map(Flag::endpoint_host);
    if may_guess && endpoints.any(is_target) && (is_scope || !has_netrc_login(cx, routes, target)) {
        return Ok(());
    }
    // If no file mentions the helper, then its flag and its scope are on Bazel's command line,
    // which we can't see.
    let is_on_command_line = may_guess && scopes.is_empty() && !bazelrc.is_uncertain;
    if (is_scope || is_on_command_line) && !serves_downloads(cx, routes, target) {
        return Ok(());
    }

    let why = if !may_guess {
        "it is neither the host of a `cell` route nor a scope of the helper"
    } else if bazelrc.is_uncertain {
        "a bazelrc is unreadable, imports a missing file or ends its lines with CR alone"
    } else {
        "no bazelrc names it as a remote cache or as a scope of the helper"
    };
    Err(Error::absent(
        format!("no route for {}: {why}", target.origin()),
        format!("if it is your cell, list it in {HOSTS} or run `{PROGRAM} setup URL`"),
    ))
}

fn is_listed(cx: &Context, target: &Target) -> Result<bool> {
    let list = cx.var(HOSTS).unwrap_or_default();
    let names = list.split([',', ' ']).filter(|name| !name.is_empty());
    let hosts: Vec<Host> = names
        .map(str::parse)
        .collect::<std::result::Result<_, _>>()
        .map_err(|problem| Error::invalid(format!("{HOSTS}: {problem}"), "correct it"))?;
    Ok(hosts.iter().any(|host| host.matches(target)))
}

/// Whether a `host = "*"` route gives `target` a `.netrc` entry.
fn has_netrc_login(cx: &Context, routes: &Routes, target: &Target) -> bool {
    let sends_netrc =
        |route: &Route| route.is_user_defined && matches!(route.source, Source::Netrc { .. });
    routes.matching(target).into_iter().any(sends_netrc) && netrc::entry(cx, target.host()).is_ok()
}

/// Whether a route gives some path on this host a credential other than a cell token. If so, the
/// helper may be scoped to the host for those downloads, and the scope is no evidence that the host
/// is a cell.
fn serves_downloads(cx: &Context, routes: &Routes, target: &Target) -> bool {
    routes
        .iter()
        .any(|route| match (&route.pattern, &route.source) {
            (_, Source::Cell(_) | Source::None) => false,
            (Pattern::Any { .. }, _) => netrc::has_entry(cx, target.host()),
            (_, Source::Netrc { .. }) if !route.is_user_defined => false,
            (Pattern::Host { host, .. }, _) => host.covers(target),
            _ => false,
        })
}
