//! A team whose builds run on GitHub: its machines, its Bazel and its gates.

use hallpass_harness::{Harness, Identity, Issuer};
use serde_json::Value;

use super::manual;
use crate::support::gate::{Gate, WEB};
use crate::support::{Bazel, Ran, Run, Sandbox, harness};

/// The instance name that the team's cache has always had.
pub(super) const INSTANCE: &str = "main";

pub(super) struct Team {
    pub(super) github: Harness,
    /// Whether its gates give pull requests a layer.
    pub(super) has_layers: bool,
    bazel: Bazel,
}

impl Team {
    pub(super) fn new() -> Option<Self> {
        Some(Self {
            bazel: Bazel::find()?,
            github: harness(),
            has_layers: false,
        })
    }

    /// A new runner of a job on main. Its checkout, in `src`, uses `cache` and has no helper.
    pub(super) fn runner(&self, cache: &str, targets: &str) -> Sandbox {
        let runner = Sandbox::new(&self.github, Identity::GithubMain);
        runner.write("src/WORKSPACE", "");
        runner.write("src/BUILD", targets);
        runner.write(
            "src/.bazelrc",
            format!(
                "common --noenable_bzlmod\nbuild --incompatible_strict_action_env\n\
                 build:remote --remote_cache={cache} --remote_instance_name={INSTANCE}\n"
            ),
        );
        runner
    }

    /// Like `runner`, but the checkout is configured to use the credential helper.
    pub(super) fn runner_with_helper(&self, cache: &str, targets: &str) -> Sandbox {
        let runner = self.runner(cache, targets);
        let [_, _, setup, _, _] = manual::blocks("Rollout");
        let setup = manual::adapt(&setup, &[("grpcs://cache.example.com", cache)]);
        manual::shell(&runner, "src", &setup).success();
        runner
    }

    pub(super) fn build(&self, runner: &Sandbox, flags: &[&str]) -> Ran {
        let mut bazel = self.bazel.command(runner, "src");
        bazel.args(["build", "--config=remote", "//..."]);
        bazel.args(flags).run()
    }

    /// `gate.toml`'s table that trusts this GitHub.
    pub(super) fn trust(&self) -> String {
        let keys = self.github.jwks_url(Issuer::Github);
        let layers = if self.has_layers {
            "layers = true\n"
        } else {
            ""
        };
        format!("[exchange.github]\njwks_url = '{keys}'\n{layers}")
    }

    /// Starts a gate that enforces. `tenant` is the rest of its tenant's table. Gates in one
    /// sandbox are replicas, and each writes `NAME.jsonl`.
    pub(super) fn gate(&self, sandbox: &Sandbox, name: &str, tenant: &str) -> Gate {
        let key = sandbox.path("signing-key.pem");
        if !key.exists() {
            reapi_gate::generate_signing_key(&key).unwrap();
        }
        let config = format!(
            "listen = '127.0.0.1:0'\naudit_log = '{name}.jsonl'\n\
             [tenants.{WEB}]\ninstances = ['{INSTANCE}']\n{tenant}\n\
             [exchange]\nissuer = 'https://cache.example.com'\nsigning_key = 'signing-key.pem'\n{}\
             [[exchange.github.repositories]]\n\
             repository = 'example/web'\nrepository_id = '1001'\ntenant = '{WEB}'\n",
            self.trust()
        );
        sandbox.write(format!("{name}.toml"), config);
        let serve = sandbox.line(&format!("reapi-gate serve --config {name}.toml"));
        let mut gate = Gate::spawn(sandbox, serve);
        gate.audit_path = sandbox.path(format!("{name}.jsonl"));
        gate
    }
}

pub(super) fn url(gate: &Gate) -> String {
    format!("grpc://{}", gate.address)
}

/// The audit rows that have been completely written so far.
pub(super) fn audit(gate: &Gate) -> Vec<Value> {
    let text = std::fs::read_to_string(&gate.audit_path).unwrap();
    let lines = text.split_inclusive('\n');
    let whole = lines.filter(|line| line.ends_with('\n'));
    whole
        .map(|row| serde_json::from_str(row).unwrap())
        .collect()
}

/// The methods that were called, sorted. Every call must have been accepted.
#[track_caller]
pub(super) fn accepted_methods(rows: &[Value]) -> Vec<&str> {
    let mut methods = Vec::new();
    for row in rows {
        assert_eq!(row["outcome"], "accept", "{row}");
        methods.push(row["rpc"].as_str().unwrap());
    }
    methods.sort_unstable();
    methods.dedup();
    methods
}

/// Where the actions of a build that succeeded ran, such as `2 remote cache hit`.
#[track_caller]
pub(super) fn processes(build: Ran) -> String {
    let build = build.success();
    let trouble = ["WARNING: Remote", "ERROR"];
    assert!(
        !trouble.iter().any(|it| build.stderr.contains(it)),
        "{build}"
    );
    let (_, rest) = build.stderr.rsplit_once(" processes: ").unwrap();
    let kinds = rest.split_once('.').unwrap().0.split(", ");
    let kinds: Vec<_> = kinds.filter(|kind| !kind.ends_with("internal")).collect();
    kinds.join(", ")
}
