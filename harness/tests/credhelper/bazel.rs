//! Real Bazel, through the helper and the gate, to a real BuildBox.

use std::collections::BTreeSet;
use std::sync::mpsc;
use std::time::Duration;

use hallpass_harness::{Cell, CellOptions, Endpoint, Fault, Harness, Identity, names};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::{Bazel, Casd, Ran, Run, Sandbox, harness, repository};

/// Three actions in a row, so that Bazel calls the cell over 21 s.
const SLOW: &str = r#"
genrule(name = "a", outs = ["a.out"], cmd = "sleep 7; touch $@")
genrule(name = "b", srcs = ["a.out"], outs = ["b.out"], cmd = "sleep 7; touch $@")
genrule(name = "c", srcs = ["b.out"], outs = ["c.out"], cmd = "sleep 7; touch $@")
"#;

struct Rig<'a> {
    bazel: Bazel,
    harness: &'a Harness,
    cell: &'a Cell,
    _backends: [Casd; 2],
}

impl<'a> Rig<'a> {
    fn start(harness: &'a Harness, options: CellOptions) -> Option<Self> {
        let bazel = Bazel::find()?;
        let backends = [
            Casd::start(names::WEB_TENANT)?,
            Casd::start(names::DATA_TENANT)?,
        ];
        let options = options
            .upstream(names::WEB_TENANT, backends[0].url())
            .upstream(names::DATA_TENANT, backends[1].url());
        let cell = harness.start_cell(&options).unwrap();
        Some(Self {
            bazel,
            harness,
            cell,
            _backends: backends,
        })
    }

    /// A new machine with a checkout of the example workspace.
    fn machine(&self, identity: Identity) -> Sandbox {
        let sandbox = Sandbox::new(self.harness, identity);
        for name in [".bazelrc", "WORKSPACE", "BUILD.bazel", "greeting.txt"] {
            sandbox.write(
                format!("src/{name}"),
                std::fs::read(repository().join("bazel").join(name)).unwrap(),
            );
        }
        sandbox
    }

    /// Builds everything, and returns the audit rows of that build too.
    fn build(&self, machine: &Sandbox, tenant: &str, flags: &[&str]) -> (Ran, Vec<Value>) {
        let earlier = self.cell.audit_rows().len();
        let mut command = self.bazel.command(machine, "src");
        command.args([
            "build",
            "//...",
            "--remote_cache",
            &self.cell.url(),
            "--remote_instance_name",
            tenant,
        ]);
        let ran = command.args(flags).run();
        (ran, self.cell.audit_rows().split_off(earlier))
    }
}

fn distinct<'a>(rows: &'a [Value], field: &str) -> BTreeSet<&'a str> {
    rows.iter().filter_map(|row| row[field].as_str()).collect()
}

fn called(rows: &[Value], rpc: &str) -> bool {
    distinct(rows, "rpc").iter().any(|name| name.ends_with(rpc))
}

#[track_caller]
fn assert_all_accepted(rows: &[Value]) {
    assert_eq!(distinct(rows, "outcome"), ["accept"].into(), "{rows:#?}");
}

#[test]
fn main_fills_the_cache_that_its_tenant_reads_and_nobody_else_writes() {
    let h = harness();
    let Some(rig) = Rig::start(&h, CellOptions::default()) else {
        return;
    };
    let (ran, rows) = rig.build(&rig.machine(Identity::GithubMain), names::WEB_TENANT, &[]);
    assert!(!ran.success().stderr.contains("remote cache hit"));
    assert!(called(&rows, "UpdateActionResult"), "{rows:#?}");
    assert_all_accepted(&rows);
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 1);

    // Each reader also builds an action that main never did. If the first could store it, the
    // second would get two hits.
    for reader in [Identity::GithubPr, Identity::Developer] {
        let machine = rig.machine(reader);
        machine.write(
            "src/new/BUILD",
            r#"genrule(name = "new", outs = ["new.out"], cmd = "echo new > $@")"#,
        );
        let (ran, rows) = rig.build(&machine, names::WEB_TENANT, &[]);
        let stderr = ran.success().stderr;
        assert!(stderr.contains(" 1 remote cache hit"), "{stderr}");
        assert!(
            !stderr.contains("PERMISSION_DENIED") && !stderr.contains("ERROR"),
            "{stderr}"
        );
        assert!(
            !called(&rows, "UpdateActionResult") && !called(&rows, "Write"),
            "{rows:#?}"
        );
        assert_all_accepted(&rows);
        assert_eq!(
            machine.read("src/bazel-bin/greeting.out"),
            "HELLO FROM THE SHARED CACHE\n"
        );
    }

    let other = rig.machine(Identity::GithubData);
    let (ran, rows) = rig.build(&other, names::WEB_TENANT, &[]);
    assert!(
        ran.stderr.contains("PERMISSION_DENIED") && !ran.stderr.contains("remote cache hit"),
        "{ran}"
    );
    assert!(distinct(&rows, "outcome").contains("reject"));
    let other = rig.machine(Identity::GithubData);
    let (ran, rows) = rig.build(&other, names::DATA_TENANT, &[]);
    assert!(!ran.success().stderr.contains("remote cache hit"));
    assert!(called(&rows, "GetActionResult"));
}

#[test]
fn without_the_helper_bazel_is_refused() {
    let h = harness();
    let Some(rig) = Rig::start(&h, CellOptions::default()) else {
        return;
    };
    let machine = rig.machine(Identity::GithubMain);
    machine.write("src/.bazelrc", "common --noenable_bzlmod");
    let (ran, rows) = rig.build(&machine, names::WEB_TENANT, &[]);
    assert!(ran.stderr.contains("UNAUTHENTICATED"), "{ran}");
    assert_eq!(distinct(&rows, "outcome"), ["reject"].into());
}

#[test]
fn main_executes_remotely() {
    let h = harness();
    let Some(rig) = Rig::start(&h, CellOptions::default()) else {
        return;
    };
    let machine = rig.machine(Identity::GithubMain);
    let flags = [
        "--remote_executor",
        &rig.cell.url(),
        "--spawn_strategy=remote",
    ];
    let (ran, rows) = rig.build(&machine, names::WEB_TENANT, &flags);
    assert!(ran.success().stderr.contains(" 1 remote."));
    assert!(called(&rows, "Execute"));
    assert_all_accepted(&rows);
    assert_eq!(
        machine.read("src/bazel-bin/greeting.out"),
        "HELLO FROM THE SHARED CACHE\n"
    );
}

#[test]
fn a_build_outlasts_its_token() {
    let h = harness();
    let Some(rig) = Rig::start(
        &h,
        CellOptions::default().token_ttl(Duration::from_secs(16)),
    ) else {
        return;
    };
    let machine = rig.machine(Identity::GithubMain);
    machine.write("src/BUILD.bazel", SLOW);
    let (ran, rows) = rig.build(&machine, names::WEB_TENANT, &[]);
    assert!(!ran.success().stderr.contains("UNAUTHENTICATED"));
    assert_all_accepted(&rows);
    let uploads: Vec<_> = rows
        .into_iter()
        .filter(|row| row["rpc"].to_string().contains("UpdateActionResult"))
        .collect();
    assert_eq!(uploads.len(), 3);
    assert!(distinct(&uploads, "jti").len() > 1, "{uploads:#?}");
}

#[test]
fn a_projected_token_that_rotates_during_a_build_is_picked_up() {
    let h = harness();
    let Some(rig) = Rig::start(&h, CellOptions::default()) else {
        return;
    };
    let machine = rig.machine(Identity::Pod);
    machine.write("src/BUILD.bazel", SLOW);
    let (stop, stopped) = mpsc::channel::<()>();
    let (ran, rows) = std::thread::scope(|threads| {
        let (harness, machine) = (&h, &machine);
        // Keep replacing the token as a kubelet does, but more often. Bazel asks the helper again
        // 10 s after it gets one of these tokens.
        threads.spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(200))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                let jwt = harness.kubernetes_token(
                    names::POD,
                    names::CELL_AUDIENCE,
                    Duration::from_secs(70),
                );
                let place = machine.var("GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE");
                std::fs::rename(machine.write("next-token", jwt), place).unwrap();
            }
        });
        let _stop = stop;
        rig.build(machine, names::WEB_TENANT, &[])
    });
    ran.success();
    assert_all_accepted(&rows);
    let lookups: Vec<_> = rows
        .into_iter()
        .filter(|row| row["rpc"].to_string().contains("GetActionResult"))
        .collect();
    assert_eq!(distinct(&lookups, "sub"), [names::POD].into());
    assert!(distinct(&lookups, "jti").len() > 1, "{lookups:#?}");
}

#[test]
fn with_the_exchange_down_the_user_sees_our_line() {
    let h = harness();
    let Some(rig) = Rig::start(&h, CellOptions::default()) else {
        return;
    };
    h.fail_always(Endpoint::Exchange, Fault::Status(503));
    let (ran, _) = rig.build(&rig.machine(Identity::GithubMain), names::WEB_TENANT, &[]);
    let line = format!(
        "bazel-credhelper: {} answered 503",
        h.url("/v1/token/exchange")
    );
    assert!(ran.stderr.contains(&line), "{ran}");
}

#[test]
fn a_protected_object_downloads_through_a_google_route() {
    let Some(bazel) = Bazel::find() else { return };
    let h = harness();
    h.set_object(names::DOWNLOADS_BUCKET, "tool.txt", "protected");
    let machine = Sandbox::new(&h, Identity::Developer);
    let url = h.url(&format!("/{}/tool.txt", names::DOWNLOADS_BUCKET));
    machine.write(
        "src/.bazelrc",
        std::fs::read(repository().join("bazel/.bazelrc")).unwrap(),
    );
    machine.write(
        "src/WORKSPACE",
        "load('//:fetch.bzl', 'fetch')\nfetch(name = 'tool')",
    );
    // Over plain HTTP, Bazel insists on a checksum.
    let sha256 = hex::encode(Sha256::digest("protected"));
    let rule = format!(
        "def _fetch(ctx):\n  ctx.download('{url}', 'tool.txt', sha256 = '{sha256}')\n  ctx.file('BUILD', 'exports_files([\"tool.txt\"])')\nfetch = repository_rule(_fetch)"
    );
    machine.write("src/fetch.bzl", rule);
    machine.write(
        "src/BUILD",
        "genrule(name = 'copy', srcs = ['@tool//:tool.txt'], outs = ['out'], cmd = 'cp $< $@')",
    );
    let build = |source: &str| {
        machine.write(
            "src/.hallpass.toml",
            format!("[[routes]]\nhost = '127.0.0.1'\nsource = '{source}'"),
        );
        bazel
            .command(&machine, "src")
            .args(["build", "//:copy"])
            .run()
    };

    let refused = build("none");
    assert!(
        refused.code != Some(0) && refused.stderr.contains("401"),
        "{refused}"
    );
    build("google").success();
    assert_eq!(machine.read("src/bazel-bin/out"), "protected");
    assert_eq!(
        h.calls_to(Endpoint::Storage).pop().unwrap().caller.unwrap(),
        names::DEV_A
    );
}
