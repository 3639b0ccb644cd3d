//! `scripts/lint` finds each kind of file at any depth, and fails for a fault in it.

use crate::support::{Run, Sandbox, repository, tool, tools_folder};

#[test]
fn a_fault_in_each_kind_of_file_is_found() {
    let checkers = ["shellcheck", "actionlint", "zizmor", "hadolint"];
    if !checkers.iter().all(|name| tool(name).is_some()) {
        return;
    }
    let mut sandbox = Sandbox::empty();
    let faults = [
        ("a/run", "#!/bin/sh\necho $1\n"),
        (
            "a/.github/workflows/typo.yaml",
            "on: push\npermissions: {}\njobs:\n  a:\n    runs-on: ubuntu-lastest\n    steps:\n      - run: 'true'\n",
        ),
        (
            "a/b/action.yml",
            "name: a\ndescription: a\nruns:\n  using: composite\n  steps:\n    - uses: example/action@main\n",
        ),
        ("a/Dockerfile.dev", "FROM debian:latest\n"),
    ];
    for (path, text) in faults {
        sandbox.write(path, text);
    }
    sandbox.line("git init -q").run().success();
    sandbox.set("HALLPASS_TEST_TOOLS", tools_folder());
    let mut lint = sandbox.command(repository().join("scripts/lint"));
    let ran = lint.arg(sandbox.home()).run();
    let verdict = format!("lint: failed: {}\n", checkers.join(" "));
    assert!(
        ran.code == Some(1) && ran.stderr.ends_with(&verdict),
        "{ran}"
    );
    for (path, _) in faults {
        assert!(ran.stdout.contains(path), "{ran}");
    }
}
