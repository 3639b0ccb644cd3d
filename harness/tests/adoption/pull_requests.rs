//! Real Bazel with layers on: pull requests reuse main's work and their own, and nobody else's.

use hallpass_harness::Job;

use super::programs::BuildGrid;
use super::team::{self, INSTANCE, Team, accepted_methods, processes};
use crate::support::{Casd, Run, Sandbox};

/// A target whose output differs each time that it is built, which shows whose result a build got.
fn target(name: &str) -> String {
    format!(
        "genrule(name = '{name}', outs = ['{name}.out'], cmd = 'seq 30000 > $@; date +%s%N >> $@')\n"
    )
}

fn pull_requests_share_only_mains_results(mut team: Team, backend: &str) {
    let host = Sandbox::empty();
    let tenant = format!(
        "upstream = '{backend}'\nupstream_instance = '{INSTANCE}'\nadvertise_api_2_0 = true"
    );
    team.has_layers = true;
    let gate = team.gate(&host, "gate", &tenant);
    let probe = host
        .line("reapi-gate check --probe --config gate.toml")
        .run()
        .success();
    assert_eq!(probe.stderr, "");
    // Each build is on a new machine. It returns how many actions were hits, and the outputs' last lines.
    let build = |job: &Job, names: &[&str]| {
        let targets: String = names.iter().map(|name| target(name)).collect();
        let mut runner = team.runner_with_helper(&team::url(&gate), &targets);
        runner.apply(&team.github.github_job(job));
        let ran = processes(team.build(&runner, &[]));
        let hits = ran
            .split_once(" remote cache hit")
            .map_or("0", |(count, _)| count);
        let stamp = |name| {
            runner
                .read(format!("src/bazel-bin/{name}.out"))
                .lines()
                .last()
                .unwrap()
                .to_owned()
        };
        (
            hits.parse::<usize>().unwrap(),
            names.iter().map(stamp).collect::<Vec<_>>(),
        )
    };
    let (first, both) = (Job::pull_request(), ["shared", "changed"]);
    let mut second = first.clone();
    second.git_ref = "refs/pull/8/merge".into();

    let (hits, of_first) = build(&first, &both);
    assert_eq!(hits, 0);
    let (hits, of_main) = build(&Job::main(), &["shared"]);
    assert!(hits == 0 && of_main[0] != of_first[0]);
    assert_eq!(
        build(&first, &both),
        (2, vec![of_main[0].clone(), of_first[1].clone()])
    );
    let (hits, of_second) = build(&second, &both);
    assert!(hits == 1 && of_second[0] == of_main[0] && of_second[1] != of_first[1]);

    let rows = team::audit(&gate);
    assert!(accepted_methods(&rows).contains(&"ByteStream.Write"));
    let updates = rows.iter().filter(|row| row["rpc"] == "UpdateActionResult");
    let in_layer: Vec<_> = updates.map(|row| row["layer"].is_string()).collect();
    assert_eq!(in_layer, [true, true, false, true]);
}

#[test]
fn in_front_of_buildbox() {
    if let (Some(team), Some(casd)) = (Team::new(), Casd::start(INSTANCE)) {
        pull_requests_share_only_mains_results(team, &casd.url());
    }
}

#[test]
fn in_front_of_buildgrid() {
    if let (Some(team), Some(grid)) = (Team::new(), BuildGrid::cache()) {
        pull_requests_share_only_mains_results(team, &grid.url());
    }
}
