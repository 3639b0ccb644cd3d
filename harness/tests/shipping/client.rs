//! `hallpass-harness build`, and the demo on a machine with no Bazel.

use hallpass_harness::{CellOptions, Identity, names};

use crate::support::{Casd, Run, Sandbox, binary, closed_port, harness, repository, snapshot};

#[test]
fn the_demo_shows_the_hits_the_layer_and_the_refusal_with_no_bazel() {
    let mut sandbox = Sandbox::empty();
    sandbox.set("HALLPASS_BIN", binary("tfo").parent().unwrap());
    let mut demo = sandbox.command(repository().join("scripts/demo"));
    let shown = demo.arg("--no-bazel").run().line();
    let (_, story) = shown.split_once("against the shared cache\n").unwrap();
    let (story, audit) = story.split_once("\n\n== ").unwrap();
    snapshot!(story, @r"
    With no Bazel 6.1 or later, `hallpass-harness build` makes its calls.
    A job on main fills it:
       miss: built here, and stored in the cache
    A pull request gets a hit:
       remote cache hit
    The pull request changes a file, and stores the result in its own layer:
       miss: built here, and stored in the cache
    Its second push gets a hit:
       remote cache hit
    After the merge, main builds the change itself:
       miss: built here, and stored in the cache
    Another repository's job is refused:
       access_denied (repository `example/data` with id `1002` is not listed
    ");
    for row in ["UpdateActionResult", "reject  repo:example/data"] {
        assert!(audit.contains(row), "{audit}");
    }
}

#[test]
fn a_real_cache_takes_its_action_from_a_writer_alone() {
    let Some(backend) = Casd::start(names::WEB_TENANT) else {
        return;
    };
    let h = harness();
    let options = CellOptions::default().upstream("web", backend.url());
    h.start_cell(&options).unwrap();
    let build = |(identity, text): (Identity, &str)| {
        let sandbox = Sandbox::new(&h, identity);
        sandbox.write("input", text);
        let ran = sandbox.line("hallpass-harness build input").run().success();
        format!("{}: {}", ran.stdout.trim(), ran.stderr)
    };
    let builds = [
        (Identity::GithubPr, "one"),
        (Identity::GithubMain, "one"),
        (Identity::Developer, "one"),
        (Identity::Developer, "two"),
    ];
    snapshot!(builds.map(build).concat(), @r"
    ONE: miss: built here, and not stored, since this caller only reads
    ONE: miss: built here, and stored in the cache
    ONE: remote cache hit
    TWO: miss: built here, and not stored, since this caller only reads
    ");
}

#[test]
fn each_mistake_is_named() {
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap().url();
    let sandbox = Sandbox::empty();
    sandbox.write("input", "text");
    sandbox.script("anonymous", "echo {}");
    let with = |helper: &str| format!("--remote_cache={cell} --credential_helper={helper} input");
    let error = |flags: String| {
        let command = sandbox.line(&format!("hallpass-harness build {flags}"));
        command.run().error() + "\n"
    };
    let mistakes = [
        "input".to_owned(),
        format!("--remote_cache={cell} gone"),
        format!("--remote_cache=https://{} input", closed_port()),
        with("gone"),
        with("false"),
        with("echo"),
        with("anonymous"),
        with("anonymous").replace(&cell, &format!("grpc://{}", closed_port())),
    ];
    snapshot!(mistakes.map(error).concat(), @r"
    hallpass-harness: no cache is named; pass --remote_cache, or run this under `hallpass-harness run`
    hallpass-harness: gone doesn't exist; create it or correct the path
    hallpass-harness: --remote_cache is not a plain gRPC address on loopback; write it like grpc://127.0.0.1:[PORT]
    hallpass-harness: the credential helper gone can't run: no such file or directory; check --credential_helper and what it needs
    hallpass-harness: the credential helper false failed; check --credential_helper and what it needs
    hallpass-harness: the credential helper echo gave no valid reply; check --credential_helper and what it needs
    hallpass-harness: refused: the call has no token; set Bazel's --credential_helper; check the identity and the instance name
    hallpass-harness: grpc://127.0.0.1:[PORT] failed with Unavailable: tcp connect error; check that the cache is running there
    ");
}
