//! The lines of `--config=remote` in `.bazelrc`.

use std::path::Path;

use hallpass_core::Context;
use hallpass_core::internal::{cli, text};

use super::address::Address;
use super::document::Document;
use crate::bazelrc::{Bazelrc, Flag};
use crate::own_program::{PROGRAM, is_this_helper};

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
/// Flags that give a credential to whichever cache is in use.
const CREDENTIALS: [&str; 4] = [
    "remote_header",
    "remote_cache_header",
    "google_credentials",
    "google_default_credentials",
];
/// Without this, Bazel 8 fails a build when the cache is down. Older versions refuse the flag.
const CACHE_FALLBACK: &str = "incompatible_remote_local_fallback_for_remote_cache";
/// The oldest version that is known to have it.
const CACHE_FALLBACK_SINCE: (u32, u32) = (8, 7);

/// What `bazel build --config=remote` gets today, in the order that it gets it.
pub(super) struct Current(Vec<Flag>);

impl Current {
    pub(super) fn read(root: &Path) -> Self {
        let rank = |flag: &Flag| {
            let suffix = flag.config.as_ref().map(|name| format!(":{name}"));
            let word = flag.command.clone() + &suffix.unwrap_or_default();
            INHERITED.iter().position(|name| *name == word)
        };
        let mut flags = Bazelrc::committed(root).flags;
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

    /// Names the flags that were meant for another service, and will now meet the cell.
    fn warn_of_others(&self, cx: &Context, address: &Address) {
        let is_cell =
            |text: &str| Address::parse(cx, text).is_ok_and(|other| other.origin == address.origin);
        let executor = self
            .value("remote_executor")
            .filter(|text| !text.is_empty());
        if executor.is_some_and(|text| !is_cell(text)) {
            cli::say(
                "warning: --config=remote has a --remote_executor elsewhere, which can't use this cache; move it to another config, or behind the gate",
            );
        }
        if self.value("remote_cache").is_some_and(is_cell) {
            return;
        }
        for name in CREDENTIALS
            .iter()
            .filter(|name| self.0.iter().any(|flag| flag.name == **name))
        {
            cli::say(format_args!(
                "warning: --config=remote will send its --{name} to {}; move it to another config if it is another service's",
                address.target.host()
            ));
        }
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
    cx: &Context,
    file: &mut Document,
    root: &Path,
    current: &Current,
    address: &Address,
    instance: Option<&str>,
) {
    let host = address.target.host();
    let mut flags = Vec::new();
    let overrides = |name: &str| {
        cli::say(format_args!(
            "note: the new --{name} overrides an older one, which is kept"
        ))
    };
    let helper = current.helper(host);
    if !helper.is_some_and(|program| is_this_helper(cx, root, program)) {
        flags.push(format!("credential_helper={host}={PROGRAM}"));
        if helper.is_some() {
            overrides("credential_helper");
        }
    }
    for (name, wanted) in [
        ("remote_cache", Some(address.remote_cache.as_str())),
        ("remote_instance_name", instance),
    ] {
        let old = current.value(name);
        if let Some(wanted) = wanted.filter(|&wanted| Some(wanted) != old) {
            flags.push(format!("{name}={}", quote(wanted)));
            if old.is_some() {
                overrides(name);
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
    // Bazel refuses a config that no line names.
    if flags.is_empty() && !current.0.iter().any(|flag| flag.config.is_some()) {
        flags.push(format!("remote_cache={}", address.remote_cache));
    }
    if flags.is_empty() {
        return;
    }
    current.warn_of_others(cx, address);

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
