//! Chooses the flags that the cell's config lacks, and adds them to `.bazelrc`.

use std::path::Path;

use hallpass_core::Context;
use hallpass_core::internal::{cli, text};

use super::address::Address;
use super::bazelrc_text;
use super::config::{Config, Setting};
use super::document::Document;
use crate::bazelrc::{Bazelrc, Flag};
use crate::own_program::{PROGRAM, is_this_helper};

/// Without this, Bazel 8 fails a build when the cache is down. Older versions refuse the flag.
const CACHE_FALLBACK: &str = "incompatible_remote_local_fallback_for_remote_cache";
/// The oldest version that is known to have it.
const CACHE_FALLBACK_SINCE: (u32, u32) = (8, 7);

/// The settings that the Bazel config should end up with.
pub(super) struct DesiredFlags<'a> {
    pub(super) config: &'a str,
    pub(super) address: &'a Address,
    pub(super) instance: Option<&'a str>,
}

/// Adds the missing flags. They go under `common`, so that `query` and `mod` accept the config
/// too, and so that a user's own line for either `common` or `build` overrides them.
pub(super) fn add(
    cx: &Context,
    file: &mut Document,
    root: &Path,
    old: &Bazelrc,
    wanted: &DesiredFlags,
) {
    let (name, host) = (wanted.config, wanted.address.target.host());
    let (build, query) = (Config::of_build(old, name), Config::of_query(old, name));
    let mut lines = Vec::new();
    let mut add = |command: &str, flag: &str| lines.push(format!("{command}:{name} --{flag}"));

    let is_ours = |helper: &Setting| is_this_helper(cx, root, helper.value);
    let old_helper = helper_for(&build, host);
    let own_program = old_helper
        .as_ref()
        .filter(|it| is_ours(it))
        .map(|it| it.value);
    let helper = format!("{host}={}", own_program.unwrap_or(PROGRAM));
    let helper = format!("credential_helper={}", quote(&helper));
    let replaced = old_helper.filter(|_| own_program.is_none());
    let is_ready = query.is_defined() && helper_for(&query, host).is_some_and(|it| is_ours(&it));
    if !is_ready || replaced.as_ref().is_some_and(|old| !old.beats_common) {
        add("common", &helper);
    }
    if let Some(old) = replaced {
        note_override("credential_helper");
        if old.beats_common {
            add("build", &helper);
        }
    }

    for (flag, value) in [
        ("remote_cache", Some(wanted.address.remote_cache.as_str())),
        ("remote_instance_name", wanted.instance),
    ] {
        let old = build.setting(|other| other.value_of(flag));
        let Some(value) = value.filter(|&new| old.as_ref().is_none_or(|old| old.value != new))
        else {
            continue;
        };
        let needs_build = old.as_ref().is_some_and(|old| old.beats_common);
        let command = if needs_build { "build" } else { "common" };
        add(command, &format!("{flag}={}", quote(value)));
        if old.is_some() {
            note_override(flag);
        }
    }

    // A switch that the workspace has turned off stays off.
    let has_fallback = pinned_version(root).is_some_and(|version| version >= CACHE_FALLBACK_SINCE);
    let switches = ["incompatible_strict_action_env", "remote_local_fallback"].into_iter();
    let switches = switches.chain(has_fallback.then_some(CACHE_FALLBACK));
    for switch in switches.filter(|switch| !build.has_switch(switch)) {
        add("common", switch);
    }
    if lines.is_empty() {
        return;
    }

    lines.insert(
        0,
        format!("# The shared cache at {host}: bazel build --config={name}"),
    );
    if !has_fallback && !String::from_utf8_lossy(&file.bytes).contains(CACHE_FALLBACK) {
        lines.extend([
            "# Bazel 8 and later fail while the cache is down, unless they have and get this flag:"
                .to_owned(),
            format!("# common:{name} --{CACHE_FALLBACK}"),
        ]);
    }
    bazelrc_text::add_paragraph(file, name, &lines);
}

/// The program that is scoped to exactly `host`.
fn helper_for<'a>(config: &Config<'a>, host: &str) -> Option<Setting<'a>> {
    config.setting(|flag: &'a Flag| {
        let (scope, program) = flag.helper()?;
        (scope == host).then_some(program)
    })
}

fn note_override(flag: &str) {
    cli::say(format_args!(
        "note: the new --{flag} overrides an older one, which is kept"
    ));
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

/// Quotes `value` so that Bazel reads it as one word.
fn quote(value: &str) -> String {
    match value.contains([' ', '#', '\'', '"', '\\']) {
        true => format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")),
        false => value.to_owned(),
    }
}
