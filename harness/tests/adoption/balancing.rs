//! Two gates with Envoy in front of them and two backends behind them.

use nix::sys::signal::Signal;
use serde_json::Value;

use super::manual::{self, shell};
use super::programs::{BuildGrid, Envoy};
use super::team::{self, INSTANCE, Team, accepted_methods, processes};
use crate::support::{Casd, Sandbox, tool, wait_until};

/// Twelve actions, one that waits for the test, and twelve more.
const TARGETS: &str = r#"
early = ["early%d.out" % n for n in range(12)]
[genrule(name = out[:-4], outs = [out], cmd = "seq 50000 | sed s/^/%s/ > $@" % out) for out in early]
genrule(
    name = "pause", srcs = early, outs = ["pause.out"], tags = ["no-cache", "no-sandbox"],
    cmd = "touch FOLDER/paused; until [ -e FOLDER/resume ]; do sleep 0.05; done; touch $@",
)
[
    genrule(name = "late%d" % n, srcs = ["pause.out"], outs = ["late%d.out" % n], cmd = "seq %d 50000 > $@" % n)
    for n in range(12)
]
"#;

/// Lets the paused build go on, even when the test fails.
struct Resume<'a>(&'a Sandbox);

impl Drop for Resume<'_> {
    fn drop(&mut self) {
        self.0.write("resume", "");
    }
}

#[test]
fn a_build_outlives_a_gate_and_a_backend_and_its_entries_lead_to_its_run() {
    let (Some(team), Some(store), Some(_)) = (Team::new(), Casd::start(INSTANCE), tool("jq"))
    else {
        return;
    };
    let [Some(doomed_backend), Some(backend)] = [(); 2].map(|()| BuildGrid::in_front_of(&store))
    else {
        return;
    };
    let host = Sandbox::empty();
    let upstreams = format!("upstream = {:?}", [doomed_backend.url(), backend.url()]);
    let [doomed_gate, gate] = ["audit-a", "audit-b"].map(|name| team.gate(&host, name, &upstreams));
    let Some(mut envoy) = Envoy::before([doomed_gate.address, gate.address]) else {
        return;
    };
    envoy.wait_for_healthy(&[doomed_gate.address, gate.address]);

    let address = envoy.url();
    let runner = || {
        let runner = team.runner_with_helper(&address, "");
        let folder = runner.home().to_str().unwrap();
        runner.write("src/BUILD", TARGETS.replace("FOLDER", folder));
        runner
    };
    let writer = runner();
    let built = std::thread::scope(|threads| {
        let build = threads.spawn(|| team.build(&writer, &[]));
        let resume = Resume(&writer);
        wait_until("the first half is stored", || {
            let stored = [&doomed_backend, &backend].map(|it| it.calls_of("UpdateActionResult"));
            build.is_finished() || writer.path("paused").exists() && stored[0] + stored[1] >= 12
        });
        if !build.is_finished() {
            for replica in [&doomed_gate, &gate] {
                assert!(accepted_methods(&team::audit(replica)).len() > 1);
            }
            assert!(
                [&doomed_backend, &backend]
                    .iter()
                    .all(|it| it.calls_of("ActionResult") > 0)
            );
        }
        doomed_gate.process.signal(Signal::SIGKILL);
        drop((doomed_backend, resume));
        build.join().unwrap()
    });
    assert!(!processes(built).contains("hit"));
    envoy.wait_for_healthy(&[gate.address]);

    // No result was lost, and the servers that are still running serve them all.
    let reader = runner();
    reader.write("resume", "");
    let build = team.build(&reader, &["--execution_log_json_file=executed.json"]);
    assert_eq!(processes(build), "24 remote cache hit, 1 local");

    let [find_digest, find_run] = manual::blocks("From a poisoned entry to its run");
    for target in ["//:early3", "//:late3"] {
        let find_digest = manual::adapt(&find_digest, &[("//app:server", target)]);
        let digest = shell(&reader, "src", &find_digest).line();
        let found = shell(&host, "", &find_run.replace("$DIGEST", &digest));
        let run: Value = found.json();
        assert_eq!(run["run_id"], writer.var("GITHUB_RUN_ID"), "{run}");
        assert_ne!(run["run_id"], reader.var("GITHUB_RUN_ID"));
        assert_eq!(run["repository"], "example/web");
        assert!(run["invocation_id"].is_string() && run["sha"].is_string());
    }
}
