//! What arguments mean to Terraform, which takes `-a=b`, `-a b` and `--a=b` alike.

use hallpass_core::{Context, Error, Result};

use crate::code::ValueSource;
use crate::vars;

/// The options that take a value.
const VALUED: [&str; 16] = [
    "parallelism",
    "lock-timeout",
    "var",
    "var-file",
    "backend-config",
    "target",
    "replace",
    "exclude",
    "out",
    "state",
    "state-out",
    "backup",
    "generate-config-out",
    "plugin-dir",
    "from-module",
    "lockfile",
];
/// The options that `apply` takes beside a saved plan.
const WITH_PLAN: [&str; 5] = [
    "parallelism",
    "lock",
    "lock-timeout",
    "no-color",
    "compact-warnings",
];
/// The options that decide what a plan takes in, other than variables.
const SHAPING: [&str; 6] = [
    "target",
    "replace",
    "exclude",
    "destroy",
    "refresh-only",
    "refresh",
];

#[derive(Clone, Default)]
pub(crate) struct Options {
    /// Each option's name, and its value if it has one.
    options: Vec<(String, Option<String>)>,
    pub(crate) has_operand: bool,
}

impl Options {
    pub(crate) fn parse(words: &[String]) -> Self {
        let (mut words, mut parsed) = (words.iter(), Self::default());
        while let Some(word) = words.next() {
            let option = word.trim_start_matches('-');
            match option.split_once('=') {
                _ if option == word => parsed.has_operand = true,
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

    /// Those of `TF_CLI_ARGS_verb`, or with no verb, of `TF_CLI_ARGS`.
    pub(crate) fn of_variable(cx: &Context, verb: Option<&str>) -> Result<Self> {
        let name = verb.map_or(vars::CLI_ARGS.to_owned(), |verb| {
            format!("{}_{verb}", vars::CLI_ARGS)
        });
        let words = shlex::split(&cx.var(&name).unwrap_or_default());
        words.map(|words| Self::parse(&words)).ok_or_else(|| {
            Error::invalid(
                format!("{name} has a quote that isn't closed"),
                "correct or unset it",
            )
        })
    }

    /// These, and then `later`.
    pub(crate) fn and(mut self, later: &Self) -> Self {
        self.options.extend_from_slice(&later.options);
        self.has_operand |= later.has_operand;
        self
    }

    /// The last one's value, which is `true` for a bare flag.
    pub(crate) fn value(&self, wanted: &str) -> Option<&str> {
        let (_, value) = self.options.iter().rev().find(|(name, _)| name == wanted)?;
        Some(value.as_deref().unwrap_or("true"))
    }

    pub(crate) fn is_on(&self, flag: &str) -> bool {
        self.value(flag)
            .is_some_and(|value| value.starts_with(['t', 'T', '1']))
    }

    pub(crate) fn variables(&self) -> Vec<ValueSource> {
        let given = |(name, value): &(String, Option<String>)| match name.as_str() {
            "var" => assignment(value.as_ref()?),
            "var-file" => Some(ValueSource::File(value.as_ref()?.into())),
            _ => None,
        };
        self.options.iter().filter_map(given).collect()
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

    fn words(&self, keep: impl Fn(&str) -> bool) -> Vec<String> {
        let kept = self.options.iter().filter(|(name, _)| keep(name));
        kept.map(|(name, value)| {
            value
                .as_ref()
                .map_or(format!("-{name}"), |value| format!("-{name}={value}"))
        })
        .collect()
    }

    /// Those of a plan's options that its `apply` needs too.
    pub(crate) fn for_saved_plan(&self, with_variables: bool) -> Vec<String> {
        self.words(|name| WITH_PLAN.contains(&name) || with_variables && name.starts_with("var"))
    }

    /// Those of an `apply`'s options that `plan` takes.
    pub(crate) fn for_plan(&self) -> Vec<String> {
        self.words(|name| !["auto-approve", "backup", "state-out"].contains(&name))
    }

    pub(crate) fn shaping(&self) -> Vec<String> {
        self.words(|name| SHAPING.contains(&name))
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
        Options::parse(&line.split(' ').map(str::to_owned).collect::<Vec<_>>())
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
            options.for_saved_plan(false),
            ["-lock-timeout=5m", "-parallelism=2", "-no-color"]
        );
        assert!(
            options
                .for_saved_plan(true)
                .contains(&"-var=a=b".to_owned())
        );
        assert_eq!(
            (options.shaping(), options.has_operand),
            (vec!["-target=a.b".to_owned()], false)
        );
    }
}
