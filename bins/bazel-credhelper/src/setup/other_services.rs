//! Checks that the new cache won't be sent a credential that was set up for another service.
//!
//! Bazel sends `--remote_header` to whichever cache is in use, without asking the helper.

use std::collections::BTreeSet;
use std::path::Path;

use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, Result};

use super::address::Address;
use super::config::Config;
use crate::bazelrc::{Bazelrc, Flag, host_of};

const HEADER_FLAGS: [&str; 2] = ["remote_header", "remote_cache_header"];
/// Parts of a header's name that suggest a credential.
const SECRET_WORDS: [&str; 8] = [
    "auth", "cookie", "cred", "jwt", "key", "passw", "secret", "token",
];
/// With `--enable_platform_specific_config`, Bazel turns on the config that is named for the OS.
const PLATFORMS: [&str; 5] = ["linux", "macos", "windows", "freebsd", "openbsd"];

/// A set of configs. `None` stands for the lines that have no config.
type Configs<'a> = BTreeSet<Option<&'a str>>;

/// Fails if pointing `current` at `address` would send it another service's header. It reads every
/// bazelrc, since the header in a user's own file would be sent too.
pub(super) fn check(cx: &Context, root: &Path, current: &Config, address: &Address) -> Result<()> {
    let (name, host) = (current.name, address.target.host());
    let is_cell = |text: &str| Address::parse(cx, text).is_ok_and(|it| it.origin == address.origin);
    let is_new = !current.value("remote_cache").is_some_and(is_cell);
    let bazelrc = Bazelrc::all(cx, root);
    let always = always_on(&bazelrc);
    let used = with_included(&bazelrc, with_including(&bazelrc, name));
    let is_under = |flag: &Flag, configs: &Configs| configs.contains(&flag.config.as_deref());
    let mut default_flags = bazelrc.flags.iter().filter(|flag| is_under(flag, &always));
    let has_other_default =
        default_flags.any(|flag| flag.endpoint_host().is_some_and(|it| it != host));

    for flag in &bazelrc.flags {
        let header = HEADER_FLAGS.iter().find_map(|name| flag.value_of(name));
        let is_always_on = is_under(flag, &always);
        let Some(header) = header.filter(|_| is_always_on || is_under(flag, &used)) else {
            continue;
        };
        // The header's value is never shown.
        let cause = format!(
            "--config={name} would send {host} the --{} in {}",
            flag.name,
            flag.file.display()
        );
        let move_it = "move that flag under a config for its own service";
        if is_new && !is_always_on {
            let next_step = "give the cell a config of its own with --config NAME";
            return Err(Error::invalid(cause, next_step));
        } else if is_new && (has_other_default || looks_secret(header)) {
            return Err(Error::invalid(
                cause,
                format!("{move_it}, and run this again"),
            ));
        } else if is_new || looks_secret(header) {
            cli::say(format_args!(
                "warning: {cause}; unless it is for this cell, {move_it}"
            ));
        }
    }
    let old_host = current.value("remote_cache").and_then(host_of);
    if let Some(old_host) = old_host.filter(|it| it != host && current.is_defined()) {
        cli::say(format_args!(
            "warning: --config={name} used {old_host} until now, so {host} will get any --remote_header that a teammate's bazelrc or a command line adds for it; if there is one, undo this and give the cell a config of its own with --config NAME"
        ));
    }
    let executor = current.value("remote_executor");
    if is_new && executor.is_some_and(|text| !text.is_empty() && !is_cell(text)) {
        cli::say(format_args!(
            "warning: --config={name} has a --remote_executor elsewhere, which can't use this cache; move it behind the gate, or give the cell a config of its own with --config NAME"
        ));
    }
    Ok(())
}

fn looks_secret(header: &str) -> bool {
    let name = header.split('=').next().unwrap_or_default().to_lowercase();
    SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// The configs that are active in every build, without any `--config` on the command line.
fn always_on(bazelrc: &Bazelrc) -> Configs<'_> {
    let by_platform = (bazelrc.flags.iter()).any(|it| it.name == "enable_platform_specific_config");
    let platforms = PLATFORMS.into_iter().filter(|_| by_platform).map(Some);
    with_included(bazelrc, platforms.chain([None]).collect())
}

/// Each `--config` flag, as the config that has it and the config that it names.
fn inclusions(bazelrc: &Bazelrc) -> impl Iterator<Item = (Option<&str>, Option<&str>)> {
    let flags = bazelrc.flags.iter();
    flags.filter_map(|flag| Some((flag.config.as_deref(), Some(flag.value_of("config")?))))
}

/// `configs`, and all that they include at any depth.
fn with_included<'a>(bazelrc: &'a Bazelrc, configs: Configs<'a>) -> Configs<'a> {
    reachable(configs, &Vec::from_iter(inclusions(bazelrc)))
}

/// `name`, and all configs that include it at any depth.
fn with_including<'a>(bazelrc: &'a Bazelrc, name: &'a str) -> Configs<'a> {
    let reversed = inclusions(bazelrc).map(|(outer, inner)| (inner, outer));
    reachable([Some(name)].into(), &Vec::from_iter(reversed))
}

fn reachable<T: Copy + Ord>(mut found: BTreeSet<T>, edges: &[(T, T)]) -> BTreeSet<T> {
    while let Some(&(_, next)) =
        (edges.iter()).find(|(from, to)| found.contains(from) && !found.contains(to))
    {
        found.insert(next);
    }
    found
}
