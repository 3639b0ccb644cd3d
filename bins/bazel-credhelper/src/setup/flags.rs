//! The lines of `--config=remote` in `.bazelrc`.

use std::path::Path;

use hallpass_core::internal::{cli, text};

use super::address::Address;
use super::document::Document;
use crate::PROGRAM;
use crate::bazelrc::{self, Flag};

const COMMAND: &str = "build:remote";
/// The commands whose flags `bazel build --config=remote` gets, the weakest first.
const INHERITED: [&str; 6] = [
    "always",
    "common",
    "build",
    "always:remote",
    "common:remote",
    COMMAND,
];
/// Without this, Bazel 8 fails a build when the cache is down. Older versions refuse the flag.
const CACHE_FALLBACK: &str = "incompatible_remote_local_fallback_for_remote_cache";
/// The oldest version that is known to have it.
const CACHE_FALLBACK_SINCE: (u32, u32) = (8, 7);

/// What `bazel build --config=remote` gets today, in the order that it gets it.
pub(super) struct Current(Vec<Flag>);

impl Current {
    pub(super) fn read(root: &Path) -> Self {
        let rank = |flag: &Flag| INHERITED.iter().position(|name| *name == flag.command);
        let mut flags = bazelrc::committed(root);
        flags.retain(|flag| rank(flag).is_some());
        flags.sort_by_key(rank);
        Self(flags)
    }

    pub(super) fn value(&self, name: &str) -> Option<&str> {
        let last = self.0.iter().rfind(|flag| flag.name == name)?;
        last.value.as_deref()
    }

    /// Whether the workspace has turned a switch on or off. Either is its choice.
    fn decides(&self, name: &str) -> bool {
        let mut flags = self.0.iter();
        flags.any(|flag| flag.name == name || flag.name.strip_prefix("no") == Some(name))
    }

    /// The program that is scoped to exactly `host`.
    fn helper(&self, host: &str) -> Option<&str> {
        let helpers = self
            .0
            .iter()
            .filter(|flag| flag.name == "credential_helper");
        let mut values = helpers.filter_map(|flag| flag.value.as_deref()).rev();
        values.find_map(|value| value.strip_prefix(host)?.strip_prefix('='))
    }
}

/// Adds the flags that are missing.
pub(super) fn add(
    file: &mut Document,
    root: &Path,
    current: &Current,
    address: &Address,
    instance: Option<&str>,
) {
    let host = address.target.host();
    let mut flags = Vec::new();
    if !current
        .helper(host)
        .is_some_and(|program| program.contains(PROGRAM))
    {
        flags.push(format!("credential_helper={host}={PROGRAM}"));
    }
    for (name, wanted) in [
        ("remote_cache", Some(address.remote_cache.as_str())),
        ("remote_instance_name", instance),
    ] {
        let old = current.value(name);
        if let Some(wanted) = wanted.filter(|&wanted| Some(wanted) != old) {
            flags.push(format!("{name}={}", quote(wanted)));
            if old.is_some() {
                cli::say(format_args!(
                    "note: the new --{name} overrides an older one, which is kept"
                ));
            }
        }
    }
    let has_fallback = pinned_version(root).is_some_and(|version| version >= CACHE_FALLBACK_SINCE);
    let switches = ["incompatible_strict_action_env", "remote_local_fallback"];
    let switches = switches
        .into_iter()
        .chain(has_fallback.then_some(CACHE_FALLBACK));
    flags.extend(
        switches
            .filter(|name| !current.decides(name))
            .map(String::from),
    );
    if flags.is_empty() {
        return;
    }

    let mut lines = vec![format!(
        "# The shared cache at {host}: bazel build --config=remote"
    )];
    lines.extend(flags.iter().map(|flag| format!("{COMMAND} --{flag}")));
    let is_mentioned = String::from_utf8_lossy(file.bytes()).contains(CACHE_FALLBACK);
    if !has_fallback && !is_mentioned {
        lines.push(
            "# Bazel 8 and later fail while the cache is down, unless they have and get this flag:"
                .to_owned(),
        );
        lines.push(format!("# {COMMAND} --{CACHE_FALLBACK}"));
    }
    file.append(&lines);
}

/// The major and minor version in `.bazelversion`.
fn pinned_version(root: &Path) -> Option<(u32, u32)> {
    let text = text::read(&root.join(".bazelversion")).ok()?;
    // A fork's name may come first, as in `example/8.7.0`.
    let version = text.split_whitespace().next()?.rsplit('/').next()?;
    // A rolling release is older than the version that it is named for.
    if version.contains("-pre") {
        return None;
    }
    let mut numbers = version.split('.');
    let major = numbers.next()?.parse().ok()?;
    match numbers.next()? {
        "x" | "*" => Some((major, u32::MAX)),
        minor => Some((major, minor.parse().ok()?)),
    }
}

/// Spells `value` so that Bazel reads it as one word.
fn quote(value: &str) -> String {
    match value.contains([' ', '#', '\'', '"', '\\']) {
        true => format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")),
        false => value.to_owned(),
    }
}
