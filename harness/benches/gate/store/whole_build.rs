//! Real Bazel building 2,000 cached actions on a new machine, from the gate's folder and from BuildBox.

use std::time::Instant;

use hallpass_test_support::{Bazel, Run, Sandbox};

use super::servers;
use crate::Args;
use crate::load::TENANT;
use crate::proxy::Proxy;
use crate::site::Site;
use crate::table::{self, Column};

const ACTIONS: usize = 2000;
const RULE: &str = r#"
def _many(ctx):
    outputs = [ctx.actions.declare_file("%d.out" % n) for n in range(ctx.attr.count)]
    for out in outputs:
        ctx.actions.run_shell(outputs = [out], command = "echo $1 > $1", arguments = [out.path])
    return [DefaultInfo(files = depset(outputs))]

many = rule(implementation = _many, attrs = {"count": attr.int()})
"#;

pub(crate) fn run(args: &Args, site: &Site) {
    let Some(bazel) = Bazel::find() else { return };
    let token = site.token(TENANT);
    let build = |server: &Proxy| {
        let machine = Sandbox::empty();
        machine.write("src/WORKSPACE", "");
        machine.write("src/many.bzl", RULE);
        let targets = format!("load(':many.bzl', 'many')\nmany(name = 'many', count = {ACTIONS})");
        machine.write("src/BUILD", targets);
        let mut command = bazel.command(&machine, "src");
        command.args(["build", "//:many", "--noenable_bzlmod", "--jobs=50"]);
        command.args(["--incompatible_strict_action_env", "--spawn_strategy=local"]);
        command.arg(format!("--remote_cache=grpc://{}", server.address));
        command.arg(format!("--remote_instance_name={TENANT}"));
        command.arg(format!("--remote_header=authorization=Bearer {token}"));
        let (started, cpu) = (Instant::now(), servers::cpu_time(server));
        let said = command.run().success().stderr;
        let times = [started.elapsed(), servers::cpu_time(server) - cpu];
        (said, times.map(|time| time.as_secs_f64()).to_vec())
    };
    let servers = [
        servers::buildbox(site),
        servers::gate(site, &args.gate, servers::FOLDER),
    ];
    servers.iter().for_each(|server| drop(build(server)));
    let mut columns = Vec::from(["BuildBox", "gate"].map(Column::new));
    for _ in 0..args.rounds {
        for (column, server) in columns.iter_mut().zip(&servers) {
            let (said, times) = build(server);
            let all_hits = format!(" {ACTIONS} remote cache hit");
            assert!(said.contains(&all_hits), "{said}");
            column.rounds.push(times);
        }
    }
    columns.push(columns[1].over(&columns[0]));
    let rows = ["the build (s)", "server CPU (s)"];
    table::print("2,000 cached actions", &rows, &columns);
    drop(servers);
    servers::remove_data(site);
}
