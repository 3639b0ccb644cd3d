//! Real Bazel keeps the cache that it filled over HTTP when the gate goes in front of it.

use crate::servers;
use crate::setup::Setup;
use crate::support::gate::{VERBS, WEB};
use crate::support::{Bazel, Run, Sandbox};

const BUILD: &str = r#"
load(":tree.bzl", "tree")
genrule(name = "large", outs = ["large.out"], cmd = "seq 1 100000 > $@; echo a warning >&2")
genrule(name = "empty", outs = ["empty.out"], cmd = "touch $@")
tree(name = "tree")
"#;
const TREE: &str = r#"
def _tree(ctx):
    out = ctx.actions.declare_directory("tree.out")
    ctx.actions.run_shell(
        outputs = [out],
        command = "mkdir -p $1/deep; echo a > $1/a; echo b > $1/deep/b",
        arguments = [out.path],
    )
    return [DefaultInfo(files = depset([out]))]

tree = rule(implementation = _tree)
"#;

#[tokio::test(flavor = "multi_thread")]
async fn what_bazel_stored_over_http_is_all_hits_through_the_gate() {
    let settings = "dav_methods PUT; create_full_put_path on;";
    let (Some(bazel), Some(nginx)) = (Bazel::find(), servers::nginx(settings)) else {
        return;
    };
    let build = |flags: &[String]| {
        let machine = Sandbox::empty();
        machine.write("src/WORKSPACE", "");
        let usual = "build --noenable_bzlmod --incompatible_strict_action_env";
        machine.write("src/.bazelrc", usual);
        machine.write("src/BUILD.bazel", BUILD);
        machine.write("src/tree.bzl", TREE);
        let mut command = bazel.command(&machine, "src");
        let ran = command.args(["build", "//..."]).args(flags).run().success();
        assert_eq!(machine.read("src/bazel-bin/tree.out/deep/b"), "b\n");
        assert!(
            machine
                .read("src/bazel-bin/large.out")
                .ends_with("\n100000\n")
        );
        ran.stderr
    };
    let said = build(&[format!("--remote_cache=http://{}/web", nginx.address)]);
    assert!(!said.contains("remote cache hit"), "{said}");

    let setup = Setup::web_dav(&nginx);
    let (gate, token) = (setup.start(), setup.site.token(WEB, &VERBS));
    let said = build(&[
        format!("--remote_cache=grpc://{}", gate.address),
        format!("--remote_instance_name={WEB}"),
        format!("--remote_header=authorization=Bearer {token}"),
    ]);
    assert!(said.contains(" 3 remote cache hit"), "{said}");
    assert!(said.contains("a warning"), "{said}");
}
