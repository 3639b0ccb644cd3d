//! What the arguments after `--` mean to Terraform, which takes `-a=b`, `-a b` and `--a=b` alike.

/// The options that take a value, of those that matter here.
const VALUED: [&str; 4] = ["parallelism", "lock-timeout", "var", "var-file"];
/// The options that `apply` takes beside a saved plan.
const WITH_PLAN: [&str; 5] = [
    "parallelism",
    "lock",
    "lock-timeout",
    "no-color",
    "compact-warnings",
];

/// Each option's name, and its value if it has one.
fn parse(args: &[String]) -> Vec<(&str, Option<&str>)> {
    let mut words = args.iter().map(String::as_str);
    let mut options = Vec::new();
    while let Some(word) = words.next() {
        if word.starts_with('-') {
            let option = word.trim_start_matches('-');
            options.push(match option.split_once('=') {
                Some((name, value)) => (name, Some(value)),
                None => (
                    option,
                    VALUED.contains(&option).then(|| words.next()).flatten(),
                ),
            });
        }
    }
    options
}

pub(crate) fn destroys(args: &[String]) -> bool {
    let is_on = |value: Option<&str>| value.is_none_or(|value| value.starts_with(['t', 'T', '1']));
    parse(args)
        .into_iter()
        .any(|(name, value)| name == "destroy" && is_on(value))
}

pub(crate) fn set_variables(args: &[String]) -> bool {
    parse(args).iter().any(|(name, _)| name.starts_with("var"))
}

/// Those of a plan's options that its `apply` needs too.
pub(crate) fn for_saved_plan(args: &[String], with_variables: bool) -> Vec<String> {
    let kept = parse(args)
        .into_iter()
        .filter(|(name, _)| WITH_PLAN.contains(name) || with_variables && name.starts_with("var"));
    kept.map(|(name, value)| value.map_or(format!("-{name}"), |value| format!("-{name}={value}")))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split(' ').map(str::to_owned).collect()
    }

    #[test]
    fn every_spelling_means_the_same() {
        let lines = [
            "-destroy",
            "--destroy",
            "-destroy=true",
            "-destroy=false",
            "-var -destroy",
        ];
        assert_eq!(
            lines.map(|line| destroys(&words(line))),
            [true, true, true, false, false]
        );
        let args = words("-lock-timeout 5m -target a.b --parallelism=2 -var a=b -no-color");
        assert_eq!(
            for_saved_plan(&args, false),
            words("-lock-timeout=5m -parallelism=2 -no-color")
        );
        assert!(for_saved_plan(&args, true).contains(&"-var=a=b".to_owned()));
    }
}
