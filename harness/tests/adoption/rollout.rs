//! A team follows the manual's steps to put the gate in front of its existing cache.

use serde_json::Value;

use super::manual::{self, adapt, shell};
use super::programs::BuildGrid;
use super::team::{self, INSTANCE, Team, accepted_methods, processes};
use crate::support::gate::Gate;
use crate::support::{Sandbox, tool, wait_until};

/// The second output is too large for one message.
const TARGETS: &str = r#"
genrule(name = "small", outs = ["small.out"], cmd = "echo cached > $@")
genrule(name = "large", srcs = ["small.out"], outs = ["large.out"], cmd = "seq 1000000 > $@")
"#;
const ALL_HITS: &str = "2 remote cache hit";

#[test]
fn a_warm_cache_stays_warm_from_no_gate_to_enforcement() {
    let (Some(team), Some(_)) = (Team::new(), tool("jq")) else {
        return;
    };
    let Some(cache) = BuildGrid::cache() else {
        return;
    };
    let filled = team.build(&team.runner(&cache.url(), TARGETS), &[]);
    assert!(!processes(filled).contains("hit"));

    let [config, start, _, who_would_be_refused, enforce] = manual::blocks("Rollout");
    let host = Sandbox::empty();
    let config = adapt(
        &config,
        &[
            ("0.0.0.0:8980", "127.0.0.1:0"),
            ("grpc://cache.internal:9092", &cache.url()),
            // Debian's Bazel has no TLS.
            ("tls = {", "# tls = {"),
        ],
    );
    host.write("gate.toml", config + &team.trust());
    let (prepare, serve) = start.trim().rsplit_once('\n').unwrap();
    shell(&host, "", prepare).success();
    let gate = Gate::spawn(&host, host.line(serve));
    let address = team::url(&gate);

    let runner = team.runner(&address, TARGETS);
    assert_eq!(processes(team.build(&runner, &[])), ALL_HITS);
    let lines = runner.read("src/bazel-bin/large.out").lines().count();
    assert_eq!(lines, 1_000_000);
    let listed = shell(&host, "", &who_would_be_refused).line();
    let words: Vec<_> = listed.split_whitespace().skip(1).collect();
    assert_eq!(words, ["missing_token", "127.0.0.1"], "{listed}");

    shell(&host, "", &enforce).success();
    gate.wait_to_say("reloaded ");
    let before = team::audit(&gate).len();
    let runner = team.runner_with_helper(&address, TARGETS);
    assert_eq!(processes(team.build(&runner, &[])), ALL_HITS);
    let rows = team::audit(&gate).split_off(before);
    assert!(accepted_methods(&rows).contains(&"ByteStream.Read"));
    let is_call = |row: &&Value| row["rpc"] != "TokenExchange";
    let mut calls = rows.iter().filter(is_call);
    assert!(calls.all(|row| row["instance_name"] == INSTANCE));

    let lookups = cache.calls_of("GetActionResult");
    let refused = team.build(&team.runner(&address, TARGETS), &[]);
    assert!(refused.stderr.contains("UNAUTHENTICATED"), "{refused}");
    assert!(!refused.stderr.contains("cache hit"), "{refused}");
    assert!(lookups > 0 && cache.calls_of("GetActionResult") == lookups);
    wait_until("the refusal is logged", || {
        let last = team::audit(&gate).pop().unwrap();
        last["outcome"] == "reject" && last["reject_reason"] == "missing_token"
    });
}
