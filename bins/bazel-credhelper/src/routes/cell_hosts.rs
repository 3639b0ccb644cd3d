//! Which hosts may have a cell token for no better reason than a gRPC service's name in the path.
//! Anyone can put such a name in a download's URL, and Bazel asks about both in the same way.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use hallpass_core::internal::http::is_loopback;
use hallpass_core::internal::text;
use hallpass_core::{Context, Error, Result};

use super::Target;
use super::pattern::Host;
use crate::PROGRAM;
use crate::bazelrc::{self, Flag};

/// More hosts of the cell, comma-separated.
const HOSTS: &str = "GF_REAPI_HOSTS";
const ENDPOINT_FLAGS: [&str; 5] = [
    "remote_cache",
    "remote_http_cache",
    "remote_executor",
    "remote_downloader",
    "bes_backend",
];

/// Whether anything marks the host as the cell's. When it `serves_downloads`, that is why the helper
/// is scoped to it, and the scope is no such mark.
pub(super) fn includes(
    cx: &Context,
    root: &Path,
    target: &Target,
    serves_downloads: impl FnOnce() -> bool,
) -> Result<bool> {
    if is_loopback(target.url()) || is_listed(cx, target)? {
        return Ok(true);
    }
    let flags = bazelrc::everywhere(cx, root);
    let is_host = |address: &str| host_of(address).is_some_and(|host| host == target.host());
    let mut endpoints = values(&flags, &ENDPOINT_FLAGS);
    if endpoints.any(is_host) {
        return Ok(true);
    }
    if serves_downloads() {
        return Ok(false);
    }
    let helpers = values(&flags, &["credential_helper"]).map(|value| match value.split_once('=') {
        Some((scope, program)) => (scope, program),
        None => ("", value),
    });
    let mut scopes = helpers
        .filter(|(_, program)| is_this_helper(cx, root, program))
        .map(|(scope, _)| scope)
        .peekable();
    // With no mention of the helper, its flag is on a command line that we can't see.
    Ok(scopes.peek().is_none() || scopes.any(is_host))
}

pub(super) fn refusal(target: &Target) -> Error {
    Error::invalid(
        format!(
            "no route for {}: no bazelrc names it as a remote cache or as a scope of the helper",
            target.origin()
        ),
        format!("if it is your cell, list it in {HOSTS} or run `{PROGRAM} setup URL`"),
    )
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

/// The values of the flags with these names, or with their older, experimental ones.
fn values<'a>(flags: &'a [Flag], names: &'a [&str]) -> impl Iterator<Item = &'a str> {
    flags
        .iter()
        .filter(|flag| names.contains(&flag.name.trim_start_matches("experimental_")))
        .filter_map(|flag| flag.value.as_deref())
}

/// The one host that a scope or an endpoint names. A wildcard or a Unix socket names none.
fn host_of(address: &str) -> Option<String> {
    if address.starts_with("unix:") || address.starts_with('*') {
        return None;
    }
    let rest = address.split_once("://").map_or(address, |(_, rest)| rest);
    // gRPC's own spelling is `dns:///HOST`.
    let target = Target::parse(&format!("https://{}", rest.trim_start_matches('/'))).ok()?;
    Some(target.host().to_owned())
}

/// Whether `program` is this helper: by its name, through a link, or behind a script that names it.
pub(crate) fn is_this_helper(cx: &Context, root: &Path, program: &str) -> bool {
    if program.contains(PROGRAM) {
        return true;
    }
    let own_path = std::env::current_exe().and_then(|path| path.canonicalize());
    let own_name = own_path.as_ref().ok().and_then(|path| path.file_name());
    places(cx, root, program).iter().any(|path| {
        let is_own = |name: &OsStr| Some(name) == own_name;
        let is_link = path
            .canonicalize()
            .is_ok_and(|real| real.file_name().is_some_and(is_own));
        let names_us = |script: String| script.contains(PROGRAM);
        is_link || path.is_file() && text::read(path).is_ok_and(names_us)
    })
}

/// Where Bazel looks for `program`.
fn places(cx: &Context, root: &Path, program: &str) -> Vec<PathBuf> {
    if program.contains('/') {
        return vec![root.join(program.trim_start_matches("%workspace%/"))];
    }
    let path = cx.path("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path);
    folders.map(|folder| folder.join(program)).collect()
}
