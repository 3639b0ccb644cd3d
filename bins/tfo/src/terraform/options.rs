//! Terraform's options, which it accepts as `-a=b`, `-a b` or `--a=b`.

use std::collections::BTreeSet;

use hallpass_core::{Context, Error, Result};

use crate::code::ValueSource;
use crate::vars;

/// The options that take a value.
const VALUED: [&str; 18] = [
    "parallelism",
    "lock-timeout",
    "var",
    "var-file",
    "backend-config",
    "target",
    "target-file",
    "replace",
    "exclude",
    "exclude-file",
    "out",
    "state",
    "state-out",
    "backup",
    "generate-config-out",
    "plugin-dir",
    "from-module",
    "lockfile",
];
/// The options that say how Terraform runs, and not what it plans.
const OPERATIONAL: [&str; 9] = [
    "parallelism",
    "lock",
    "lock-timeout",
    "no-color",
    "compact-warnings",
    "json",
    "state",
    "state-out",
    "backup",
];
/// The options that list resources for a plan to target, exclude or replace.
const LISTS: [&str; 5] = [
    "target",
    "target-file",
    "exclude",
    "exclude-file",
    "replace",
];
/// The flags that choose the kind of plan.
const MODES: [&str; 2] = ["destroy", "refresh-only"];

#[derive(Clone, Default)]
pub(crate) struct Options {
    /// Each option's name, and its value if it has one.
    options: Vec<(String, Option<String>)>,
    /// The words that aren't options, such as a plan file or a resource's address.
    pub(crate) operands: Vec<String>,
}

impl Options {
    pub(crate) fn parse(words: &[String]) -> Self {
        let (mut words, mut parsed) = (words.iter(), Self::default());
        while let Some(word) = words.next() {
            let option = word.trim_start_matches('-');
            match option.split_once('=') {
                _ if word == "--" => parsed.operands.extend(words.by_ref().cloned()),
                _ if option == word => parsed.operands.push(word.clone()),
                Some((name, value)) => parsed
                    .options
                    .push((name.to_owned(), Some(value.to_owned()))),
                None => parsed.options.push((
                    option.to_owned(),
                    VALUED
                        .contains(&option)
                        .then(|| words.next().cloned())
                        .flatten(),
                )),
            }
        }
        parsed
    }

    /// The options in `TF_CLI_ARGS_command`, or with no command, in `TF_CLI_ARGS`.
    pub(super) fn of_variable(cx: &Context, command: Option<&str>) -> Result<Self> {
        let name = command.map_or(vars::CLI_ARGS.to_owned(), |command| {
            format!("{}_{}", vars::CLI_ARGS, command.replace([' ', '-'], "_"))
        });
        let words = shlex::split(&cx.var(&name).unwrap_or_default());
        words.map(|words| Self::parse(&words)).ok_or_else(|| {
            Error::invalid(
                format!("{name} has a quote that isn't closed"),
                "correct or unset it",
            )
        })
    }

    /// The options that Terraform takes from the environment and puts before the arguments of
    /// `command`: first those in `TF_CLI_ARGS_command`, and then those in `TF_CLI_ARGS`.
    pub(crate) fn inherited(cx: &Context, command: &str) -> Result<Self> {
        Ok(Self::of_variable(cx, Some(command))?.and(&Self::of_variable(cx, None)?))
    }

    /// Appends the options and operands of `later` to these.
    pub(crate) fn and(mut self, later: &Self) -> Self {
        self.options.extend_from_slice(&later.options);
        self.operands.extend_from_slice(&later.operands);
        self
    }

    /// The value of the last option with this name, which is `true` for a bare flag.
    pub(crate) fn value(&self, wanted: &str) -> Option<&str> {
        let (_, value) = self.options.iter().rev().find(|(name, _)| name == wanted)?;
        Some(value.as_deref().unwrap_or("true"))
    }

    pub(crate) fn is_on(&self, flag: &str) -> bool {
        self.value(flag)
            .is_some_and(|value| value.starts_with(['t', 'T', '1']))
    }

    pub(crate) fn variables(&self) -> Vec<ValueSource> {
        let source = |(name, value): &(String, Option<String>)| match name.as_str() {
            "var" => assignment(value.as_ref()?),
            "var-file" => Some(ValueSource::File(value.as_ref()?.into())),
            _ => None,
        };
        self.options.iter().filter_map(source).collect()
    }

    pub(crate) fn backend_config(&self) -> Vec<ValueSource> {
        let values = self
            .options
            .iter()
            .filter(|(name, _)| name == "backend-config")
            .filter_map(|(_, value)| value.as_ref());
        values
            .map(|value| assignment(value).unwrap_or_else(|| ValueSource::File(value.into())))
            .collect()
    }

    fn filtered(&self, keep: impl Fn(&str) -> bool) -> Self {
        let kept = self.options.iter().filter(|(name, _)| keep(name));
        Self {
            options: kept.cloned().collect(),
            operands: Vec::new(),
        }
    }

    /// The options as arguments, without the operands.
    pub(crate) fn words(&self) -> Vec<String> {
        let word = |(name, value): &(String, Option<String>)| match value {
            Some(value) => format!("-{name}={value}"),
            None => format!("-{name}"),
        };
        self.options.iter().map(word).collect()
    }

    pub(crate) fn without(&self, names: &[&str]) -> Self {
        self.filtered(|name| !names.contains(&name))
    }

    /// The options that say how Terraform runs. `apply` accepts these together with a saved plan.
    pub(crate) fn operational(&self, with_variables: bool) -> Self {
        self.filtered(|name| {
            OPERATIONAL.contains(&name) || with_variables && name.starts_with("var")
        })
    }

    /// Keeps the options of an `apply` that can be passed to `plan`. It also drops `-out`, because
    /// `tfo` chooses the plan file.
    pub(crate) fn for_plan(&self) -> Self {
        self.without(&["auto-approve", "backup", "state-out", "out"])
    }

    /// The options that decide what a plan holds, other than variables.
    pub(crate) fn shaping(&self) -> Self {
        self.filtered(|name| LISTS.contains(&name) || MODES.contains(&name) || name == "refresh")
    }

    /// One of these options that `apply` would ignore, given a plan that was made with `planned`.
    /// An option that the plan was also made with doesn't count, since it has already taken effect.
    pub(crate) fn ignored_beside(&self, planned: &Self) -> Option<String> {
        let only = |options: &Self, wanted: &str| options.filtered(|name| name == wanted).words();
        let list = LISTS.iter().find(|name| {
            let [given, planned] =
                [self, planned].map(|options| BTreeSet::from_iter(only(options, name)));
            !given.is_empty() && given != planned
        });
        let mode = MODES
            .iter()
            .find(|flag| self.value(flag).is_some() && self.is_on(flag) != planned.is_on(flag));
        only(self, list.or(mode)?).pop()
    }
}

fn assignment(text: &str) -> Option<ValueSource> {
    text.split_once('=')
        .map(|(name, value)| ValueSource::Text(name.trim().to_owned(), value.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Options {
        let words: Vec<_> = line.split_whitespace().map(str::to_owned).collect();
        Options::parse(&words)
    }

    #[test]
    fn every_spelling_means_the_same() {
        let lines = [
            "-destroy",
            "--destroy",
            "-destroy=true",
            "-destroy=false",
            "-var -destroy",
            "-destroy -destroy=false",
        ];
        assert_eq!(
            lines.map(|line| parse(line).is_on("destroy")),
            [true, true, true, false, false, false]
        );
        let options = parse("-lock-timeout 5m -target a.b --parallelism=2 -var a=b -no-color");
        assert_eq!(
            options.operational(false).words(),
            ["-lock-timeout=5m", "-parallelism=2", "-no-color"]
        );
        assert_eq!(options.operational(true).value("var"), Some("a=b"));
        assert_eq!(options.shaping().words(), ["-target=a.b"]);
        assert!(options.operands.is_empty());
    }

    #[test]
    fn an_option_is_ignored_unless_the_plan_was_made_with_it() {
        for (given, planned, ignored) in [
            ("-target a.b", "", Some("-target=a.b")),
            (
                "-target a.b",
                "-target=a.b -target=c.d",
                Some("-target=a.b"),
            ),
            ("-target c.d -target a.b", "-target=a.b -target=c.d", None),
            ("", "-target=a.b -destroy", None),
            ("-destroy", "", Some("-destroy")),
            ("-destroy=false", "-destroy", Some("-destroy=false")),
            ("-destroy=false -refresh=false", "", None),
        ] {
            let found = parse(given).ignored_beside(&parse(planned));
            assert_eq!(found.as_deref(), ignored, "{given}");
        }
    }
}
