//! Real Bazel gets a cache hit after `setup`, and with each example that a newcomer would paste.

use std::fs;

use hallpass_harness::{CellOptions, Harness, Identity, names};

use crate::support::{Bazel, Run, Sandbox, harness, repository};

/// A file of the repository.
pub(super) fn example(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

/// A new machine with the example's sources in `src`, and no variable that names the cell.
fn machine(h: &Harness, identity: Identity) -> Sandbox {
    let mut sandbox = Sandbox::new(h, identity);
    sandbox
        .unset("GF_REAPI_EXCHANGE_URL")
        .unset("GF_REAPI_TENANT");
    for name in ["WORKSPACE", "BUILD.bazel", "greeting.txt"] {
        sandbox.write(format!("src/{name}"), example(&format!("bazel/{name}")));
    }
    sandbox
}

/// The arguments of each different `bazel build` in the example workflow.
fn workflow_builds() -> Vec<String> {
    let workflow = example("bazel/.github/workflows/build.yml");
    let lines = workflow
        .lines()
        .filter_map(|line| line.split_once("run: bazel build "));
    let mut builds: Vec<_> = lines.map(|(_, arguments)| arguments.to_owned()).collect();
    assert!(!builds.is_empty());
    builds.dedup();
    builds
}

/// The arguments of `bazel build` in the example Kubernetes job.
fn pod_build() -> String {
    let manifest = example("deploy/kubernetes/build-job.yaml");
    let lines = manifest
        .lines()
        .map(str::trim)
        .skip_while(|line| *line != "- build");
    let items: Vec<_> = lines
        .skip(1)
        .map_while(|line| line.strip_prefix("- "))
        .collect();
    items.join(" ").replace("/hallpass/", "")
}

#[test]
fn setup_and_every_example_give_a_cache_hit() {
    let Some(bazel) = Bazel::find() else { return };
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    let at_the_harness = |text: &str| {
        [names::CELL_AUDIENCE, "cache.example.com"]
            .iter()
            .fold(text.to_owned(), |text, host| {
                text.replace(&format!("grpcs://{host}"), &cell.url())
                    .replace(
                        &format!("https://{host}"),
                        &format!("http://{}", cell.address()),
                    )
                    .replace(host, "127.0.0.1")
            })
    };
    let is_hit = |machine: &Sandbox, arguments: &str| {
        let mut command = bazel.command(machine, "src");
        command
            .args(["build", "--noenable_bzlmod"])
            .args(arguments.split(' '));
        command
            .run()
            .success()
            .stderr
            .contains(" 1 remote cache hit")
    };

    for (identity, hits) in [(Identity::GithubMain, false), (Identity::GithubPr, true)] {
        let machine = machine(&h, identity);
        let mut command = machine.line(&format!("bazel-credhelper setup {}", cell.url()));
        command.current_dir(machine.path("src")).run().success();
        assert_eq!(is_hit(&machine, "--config=remote //..."), hits);
    }

    let workflow = workflow_builds()
        .into_iter()
        .map(|build| (Identity::GithubPr, build));
    for (identity, arguments) in workflow.chain([(Identity::Pod, pod_build())]) {
        let machine = machine(&h, identity);
        // Remove the demo's `--credential_helper` line, to check that the example's own line is
        // enough.
        let flags =
            example("bazel/.bazelrc").replace("--credential_helper=127.0.0.1=bazel-credhelper", "");
        machine.write("src/.bazelrc", at_the_harness(&flags));
        machine.write(
            "src/.hallpass.toml",
            at_the_harness(&example("bazel/.hallpass.toml")),
        );
        assert!(is_hit(&machine, &at_the_harness(&arguments)), "{arguments}");
    }
}
