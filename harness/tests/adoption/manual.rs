//! The examples in the manual and `deploy/`, as printed there.

pub(super) use crate::support::manual::section;
use crate::support::{Ran, Run, Sandbox, repository};

pub(super) fn file(path: &str) -> String {
    std::fs::read_to_string(repository().join(path)).unwrap()
}

/// All the code blocks under a heading.
#[track_caller]
pub(super) fn blocks<const COUNT: usize>(heading: &str) -> [String; COUNT] {
    let section = section(heading);
    let fenced = section.split("```").skip(1).step_by(2);
    let code = fenced.map(|block| {
        // A block in a list is indented as far as its closing fence.
        let (lines, indent) = block.rsplit_once('\n').unwrap();
        let lines = lines.lines().skip(1);
        lines
            .flat_map(|line| [line.strip_prefix(indent).unwrap_or(line), "\n"])
            .collect::<String>()
    });
    code.collect::<Vec<_>>().try_into().unwrap()
}

/// An example with each of its placeholders, which must be there, replaced.
#[track_caller]
pub(super) fn adapt(example: &str, changes: &[(&str, &str)]) -> String {
    let mut text = example.to_owned();
    for (placeholder, value) in changes {
        assert!(text.contains(placeholder), "no `{placeholder}` in {text}");
        text = text.replace(placeholder, value);
    }
    text
}

/// Runs commands in a folder of the sandbox, and stops at the first that fails.
pub(super) fn shell(sandbox: &Sandbox, folder: &str, commands: &str) -> Ran {
    let mut bash = sandbox.line("bash -euo pipefail -c");
    bash.arg(commands).current_dir(sandbox.path(folder)).run()
}
