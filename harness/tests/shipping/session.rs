//! Typing a page's commands into one shell, and comparing what they print with the page.

use crate::support::{Run, Sandbox};

const END: &str = "--- the command's status: ";

#[derive(Debug, PartialEq)]
pub(super) struct Step {
    command: String,
    /// What the page shows, where `...` stands for any text. With nothing shown, it must succeed.
    shown: String,
}

/// The commands in the blocks of these kinds: in `console` those after `$ `, and in `sh` all.
pub(super) fn steps(page: &str, kinds: &[&str]) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for block in page.split("```").skip(1).step_by(2) {
        let mut lines = block.lines();
        let prompt = match lines.next().filter(|kind| kinds.contains(kind)) {
            Some("console") => "$ ",
            Some(_) => "",
            None => continue,
        };
        while let Some(line) = lines.next() {
            let Some(first) = line.strip_prefix(prompt) else {
                steps.last_mut().unwrap().shown += &format!("{line}\n");
                continue;
            };
            let mut command = first.to_owned();
            while command.ends_with('\\') || first.contains("<<") && !command.ends_with("\nEND") {
                command = format!("{command}\n{}", lines.next().unwrap());
            }
            let shown = String::new();
            steps.push(Step { command, shown });
        }
    }
    steps
}

fn fits(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else {
        return shown == printed;
    };
    // A `...` on a line of its own may match zero lines.
    let is_line = start.is_empty() || start.ends_with('\n');
    let rest = rest.strip_prefix('\n').filter(|_| is_line).unwrap_or(rest);
    printed.strip_prefix(start).is_some_and(|printed| {
        let mut tails = (0..=printed.len()).filter_map(|at| printed.get(at..));
        tails.any(|tail| fits(rest, tail))
    })
}

/// Each step that didn't go as the page says, with what it printed.
pub(super) fn follow(sandbox: &Sandbox, steps: &[Step]) -> Vec<String> {
    let typed = |Step { command, .. }: &Step| {
        // A command that starts a new shell must read the following commands from stdin. Every
        // other command gets no input, so that it can't consume them.
        let input = if command.contains(" -- bash") {
            ""
        } else {
            "</dev/null"
        };
        format!("{{ {command}\n}} {input} 2>&1\necho \"{END}$?\"\n")
    };
    let ran = sandbox
        .command("bash")
        .run_with(steps.iter().map(typed).collect::<String>());
    let mut rest = ran.stdout.as_str();
    let mut faults = Vec::new();
    for Step { command, shown } in steps {
        let (printed, after) = rest.split_once(END).unwrap_or_else(|| panic!("{ran}"));
        let status;
        (status, rest) = after.split_once('\n').unwrap();
        let printed: String = printed
            .lines()
            .flat_map(|line| [line.trim_end(), "\n"])
            .collect();
        if !(shown.is_empty() && status == "0" || !shown.is_empty() && fits(shown, &printed)) {
            faults.push(format!("$ {command}\n{printed}(status {status})\n"));
        }
    }
    faults
}

#[test]
fn a_page_that_is_wrong_is_caught() {
    let page = "```sh\ncat >a <<END\none\ntwo\nEND\nfalse\n```\n```toml\nfalse\n```\n\
        ```console\n$ cat \\\n  a\n...\none\nt...\n$ cat a\none\n$ cat a\n...\nthree\n```";
    let faults = follow(&Sandbox::empty(), &steps(page, &["sh", "console"]));
    let wrong_output = "$ cat a\none\ntwo\n(status 0)\n";
    assert_eq!(
        faults,
        ["$ false\n(status 1)\n", wrong_output, wrong_output]
    );
}
