//! An end-to-end test with Chromium, the provider, the gate, Bazel and BuildBox, none of them a
//! mock.

use serde_json::json;

use super::company::{Cell, Provider, Waiting};
use super::{helper, logins};
use crate::manual::rules_under;
use crate::support::gate::WEB;
use crate::support::{Bazel, Casd, Run, Sandbox, repository, snapshot};
use crate::tokens::gitlab;

#[test]
fn developers_log_in_by_browser_and_by_code_and_get_hits_until_they_log_out() {
    let start = || Some((Provider::start()?, Bazel::find()?, Casd::start(WEB)?));
    let Some((provider, bazel, backend)) = start() else {
        return;
    };
    let jobs = rules_under("GitLab").replace("claims = ", "jwks_file = 'jwks.json'\nclaims = ");
    // The helper stops using a token in its last minute, so a 60 s token is renewed each time one
    // is needed.
    let rules = format!("developer_token_seconds = 60\n{jobs}{}", provider.rule());
    let cell = Cell::start(&rules, &backend.url());
    let checkout = || {
        let mut machine = Sandbox::empty();
        machine.set("BROWSER", "true");
        for name in ["WORKSPACE", "BUILD.bazel", "greeting.txt"] {
            let text = std::fs::read(repository().join("bazel").join(name)).unwrap();
            machine.write(name, text);
        }
        machine.write(".bazelrc", "common --noenable_bzlmod\n");
        helper(&machine, &format!("setup {} --tenant {WEB}", cell.url())).success();
        machine
    };
    let build = |machine: &Sandbox| {
        let mut command = bazel.command(machine, "");
        command.args(["build", "--config=remote", ":all"]).run()
    };

    let mut job = checkout();
    let id_token = cell.key.sign(&gitlab("main", json!({})));
    job.set("GF_REAPI_ID_TOKEN", id_token);
    assert!(!build(&job).success().stderr.contains("remote cache hit"));

    let laptop = checkout();
    let login = Waiting::start(laptop.line("bazel-credhelper login"), &laptop);
    assert!(login.link.contains("code_challenge_method=S256"));
    let Some(page) = login.in_chromium("dev-a") else {
        return;
    };
    snapshot!(page, @"You are logged in Hallpass now acts as dev-a@example.com. You can close this tab.");
    snapshot!(login.finish(), @r"
    exit: 0
    --- stderr
    http://127.0.0.1:[PORT] takes logins from http://127.0.0.1:[PORT], with the client bazel-cache.
    Log in at this link:
    [LINK]
    Logged in as dev-a@example.com. The login is kept in a private file.
    ");

    let server = checkout();
    let login = Waiting::start(server.line("bazel-credhelper login --device"), &server);
    let page = login.in_chromium("dev-b").unwrap();
    let code = page.lines().next().unwrap();
    snapshot!(login.finish().to_string().replace(code, "[CODE]"), @r"
    exit: 0
    --- stderr
    http://127.0.0.1:[PORT] takes logins from http://127.0.0.1:[PORT], with the client bazel-cache.
    Confirm the code [CODE] at this link, on any machine:
    [LINK]
    Logged in as dev-b@example.com. The login is kept in a private file.
    ");

    provider.events();
    for machine in [&laptop, &server] {
        let ran = build(machine).success();
        assert!(ran.stderr.contains(" 1 remote cache hit"), "{ran}");
        let mut events = provider.events();
        events.dedup();
        assert_eq!(events, ["refresh_token"]);
    }

    snapshot!(helper(&laptop, "logout"), @r"
    exit: 0
    --- stderr
    Logged out of http://127.0.0.1:[PORT], and cleared cached tokens.
    ");
    assert_eq!(provider.events(), ["revoked"]);
    assert!(logins(&laptop).is_empty());
    laptop.write("greeting.txt", "something else to build");
    let ran = build(&laptop);
    let advice = format!("run `bazel-credhelper login {}`", cell.url());
    assert!(
        ran.stderr.contains(&advice) && !ran.stderr.contains("remote cache hit"),
        "{ran}"
    );
    cell.gate.stop();
}
