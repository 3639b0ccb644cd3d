//! The flags that a Bazel command gets with `--config=NAME`, in the order in which it gets them.

use crate::bazelrc::{Bazelrc, Flag};

/// The prefixes of the bazelrc lines that apply to every Bazel command.
const EVERY_COMMAND: &[&str] = &["always", "common"];
/// For a build, Bazel applies all `always` and `common` lines first. The `build` lines come after
/// them, and so override them.
const BUILD: [&[&str]; 2] = [EVERY_COMMAND, &["build"]];
/// Bounds the work for configs that include each other many times over.
const MAX_STEPS: usize = 10_000;

/// The flags of one command under one config, with nested configs expanded.
pub(super) struct Config<'a> {
    pub(super) name: &'a str,
    /// Each flag, with the top-level flag that brought it in: itself, or a `--config`.
    flags: Vec<(&'a Flag, &'a Flag)>,
}

impl<'a> Config<'a> {
    /// The flags that `bazel build --config=NAME` gets.
    pub(super) fn of_build(bazelrc: &'a Bazelrc, name: &'a str) -> Self {
        Self::expand(bazelrc, name, &BUILD)
    }

    /// The flags for a command that builds nothing, such as `bazel query --config=NAME`.
    pub(super) fn of_query(bazelrc: &'a Bazelrc, name: &'a str) -> Self {
        Self::expand(bazelrc, name, &[EVERY_COMMAND])
    }

    fn expand(bazelrc: &'a Bazelrc, name: &'a str, groups: &[&[&str]]) -> Self {
        let flags_under = |config: Option<&str>| -> Vec<&'a Flag> {
            let in_group = |commands: &&[&str]| -> Vec<_> {
                let applies = |flag: &&Flag| {
                    flag.config.as_deref() == config && commands.contains(&&*flag.command)
                };
                bazelrc.flags.iter().filter(applies).collect()
            };
            groups.iter().flat_map(in_group).collect()
        };
        let top_level = [flags_under(None), flags_under(Some(name))].concat();
        // A stack, so that a nested config's flags take the place of its `--config`.
        let mut pending: Vec<_> = top_level.into_iter().rev().map(|it| (it, it)).collect();
        let mut flags = Vec::new();
        while let Some((flag, top)) = pending.pop().filter(|_| flags.len() < MAX_STEPS) {
            flags.push((flag, top));
            if let Some(nested) = flag.value_of("config") {
                let nested = flags_under(Some(nested)).into_iter().rev();
                pending.extend(nested.map(|flag| (flag, top)));
            }
        }
        Self { name, flags }
    }

    /// Whether any line names the config. Bazel refuses one that no line names.
    pub(super) fn is_defined(&self) -> bool {
        (self.flags.iter()).any(|(flag, _)| flag.config.as_deref() == Some(self.name))
    }

    /// Whether the boolean flag `name` is set explicitly, as `--name` or as `--noname`.
    pub(super) fn has_switch(&self, name: &str) -> bool {
        let mut names = self.flags.iter().map(|(flag, _)| flag.name.as_str());
        names.any(|other| other == name || other.strip_prefix("no") == Some(name))
    }

    /// The value that the flag `name` ends up with.
    pub(super) fn value(&self, name: &str) -> Option<&'a str> {
        self.setting(|flag| flag.value_of(name)).map(|it| it.value)
    }

    /// The last value that `pick` finds in a flag.
    pub(super) fn setting(
        &self,
        pick: impl Fn(&'a Flag) -> Option<&'a str>,
    ) -> Option<Setting<'a>> {
        self.flags.iter().rev().find_map(|&(flag, top)| {
            Some(Setting {
                value: pick(flag)?,
                beats_common: top.command == "build" && top.config.is_some(),
            })
        })
    }
}

/// A flag's current value.
pub(super) struct Setting<'a> {
    pub(super) value: &'a str,
    /// Whether it comes from a `build:NAME` line, which a `common:NAME` line can't override.
    pub(super) beats_common: bool,
}
