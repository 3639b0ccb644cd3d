//! Which token goes to which of GitHub's servers.

use super::{authorization, bare, basic, counted, get, headers, route, runs, set_all};
use crate::support::{Run, Sandbox, snapshot, tool};

const ARCHIVE: &str = "https://github.com/example/web/archive/v1.zip";

#[test]
fn the_variables_come_before_gh() {
    let mut sandbox = bare();
    assert_eq!(get(&sandbox, ARCHIVE).line(), "{}");
    counted(&sandbox, "gh", "echo from-gh");
    for host in [
        "github.com",
        "api.github.com",
        "raw.githubusercontent.com",
        "codeload.github.com",
    ] {
        assert_eq!(
            authorization(&sandbox, &format!("https://{host}/a")),
            "Bearer from-gh"
        );
    }
    sandbox.set("GITHUB_TOKEN", "second");
    assert_eq!(authorization(&sandbox, ARCHIVE), "Bearer second");
    sandbox.set("GH_TOKEN", " first\n");
    assert_eq!(authorization(&sandbox, ARCHIVE), "Bearer first");
    assert_eq!(runs(&sandbox, "gh"), ["auth token --hostname github.com"]);

    assert_eq!(get(&sandbox, "http://github.com/a").line(), "{}");
    assert_eq!(
        headers(&sandbox, "https://api.github.com/repos/a/b/releases/1").len(),
        1
    );
    let asset = "bazel-credhelper explain-uri https://api.github.com/repos/a/b/releases/assets/1";
    snapshot!(sandbox.line(asset).run(), @r"
    exit: 0
    --- stdout
    Route:         api.github.com (built in)
    Source:        github, from GH_TOKEN
    Headers:       Authorization, Accept
    Expires:       [TIME]
    ");
}

#[test]
fn each_servers_token_stays_with_it() {
    let mut sandbox = bare();
    let text = "built_in_routes = true\n[[routes]]\nhost = '*.example'\nsource = 'github'";
    sandbox.write(".hallpass.toml", text);
    set_all(
        &mut sandbox,
        &[("GH_TOKEN", "public"), ("GITHUB_TOKEN", "job")],
    );
    snapshot!(get(&sandbox, "https://git.example/a").error(), @"bazel-credhelper: found no token for git.example; set GH_ENTERPRISE_TOKEN, or run `gh auth login`");

    sandbox
        .unset("GH_TOKEN")
        .set("GITHUB_SERVER_URL", "https://git.example");
    sandbox.script("gh", r#"echo "${GITHUB_TOKEN:-login-for-$4}""#);
    assert_eq!(
        authorization(&sandbox, "https://raw.git.example/a"),
        "Bearer job"
    );
    assert_eq!(
        authorization(&sandbox, ARCHIVE),
        "Bearer login-for-github.com"
    );
    sandbox.set("GH_ENTERPRISE_TOKEN", "own");
    assert_eq!(
        authorization(&sandbox, "https://git.example/a"),
        "Bearer own"
    );
}

#[test]
fn the_real_gh_gives_its_login_as_soon_as_it_has_one() {
    if tool("gh").is_none() {
        return;
    }
    let mut sandbox = Sandbox::empty();
    sandbox.set("GH_NO_UPDATE_NOTIFIER", "1");
    assert_eq!(get(&sandbox, ARCHIVE).line(), "{}");
    route(&sandbox, "github.com", "github", "");
    snapshot!(get(&sandbox, ARCHIVE).error(), @"bazel-credhelper: found no token for github.com; set GH_TOKEN, or run `gh auth login`");
    for token in ["gho_first", "gho_second"] {
        let hosts = format!("github.com:\n    oauth_token: {token}\n    user: dev\n");
        sandbox.write(".config/gh/hosts.yml", hosts);
        assert_eq!(authorization(&sandbox, ARCHIVE), format!("Bearer {token}"));
    }
}

#[test]
fn an_enterprise_jobs_token_stays_with_it_under_any_name() {
    let job = ("GITHUB_SERVER_URL", "https://git.example");
    for (variables, expected) in [
        (&[job, ("GITHUB_TOKEN", "t")][..], ""),
        (&[job, ("GITHUB_TOKEN", "other")], "Bearer t"),
        (&[("GH_HOST", "example.ghe.com")], ""),
        (&[("GITHUB_SERVER_URL", "https://example.ghe.com")], ""),
        (&[("GH_HOST", "git.example")], "Bearer t"),
    ] {
        let mut sandbox = bare();
        set_all(sandbox.set("GH_TOKEN", "t"), variables);
        assert_eq!(authorization(&sandbox, ARCHIVE), expected, "{variables:?}");
    }
}

#[test]
fn a_token_goes_only_to_the_server_that_issued_it() {
    let servers = ["github.com", "a.example", "b.example", "acme.ghe.com"];
    let routes = "built_in_routes = true
routes = [{ host = '*.example', source = 'github' }, { host = '*.ghe.com', source = 'github' }]";
    for (variables, expected) in [
        (
            "GITHUB_SERVER_URL=https://a.example GH_TOKEN=ghs_1",
            "a.example",
        ),
        (
            "GITHUB_SERVER_URL=A.example:8443 GITHUB_TOKEN=1",
            "a.example",
        ),
        (
            "GITHUB_SERVER_URL=https://a.example GH_ENTERPRISE_TOKEN=ghs_1",
            "a.example",
        ),
        (
            "GITHUB_SERVER_URL=https://a.example GH_TOKEN=ghp_1",
            "github.com acme.ghe.com",
        ),
        (
            "GITHUB_SERVER_URL=https://github.com GH_TOKEN=ghs_1",
            "github.com",
        ),
        (
            "GITHUB_SERVER_URL=https://github.com GH_ENTERPRISE_TOKEN=ghs_1",
            "",
        ),
        (
            "GITHUB_SERVER_URL=https://github.com GH_HOST=b.example GH_ENTERPRISE_TOKEN=ghs_1",
            "b.example",
        ),
        ("GH_HOST=acme.ghe.com GITHUB_TOKEN=1", "acme.ghe.com"),
        ("GH_HOST=https://ACME.ghe.com/ GH_TOKEN=1", "acme.ghe.com"),
        ("GH_HOST=a.example GH_ENTERPRISE_TOKEN=1", "a.example"),
        ("GH_HOST=a.example GITHUB_TOKEN=ghs_1", "a.example"),
        (
            "GH_HOST=a.example GH_ENTERPRISE_TOKEN=1 GITHUB_TOKEN=1",
            "a.example",
        ),
        (
            "GH_HOST=a.example GH_ENTERPRISE_TOKEN=1 GH_TOKEN=2",
            "github.com a.example acme.ghe.com",
        ),
        ("GH_ENTERPRISE_TOKEN=1", "a.example b.example"),
    ] {
        let mut sandbox = bare();
        sandbox.write(".hallpass.toml", routes);
        let pairs = variables
            .split(' ')
            .map(|pair| pair.split_once('=').unwrap());
        set_all(&mut sandbox, &Vec::from_iter(pairs));
        let is_sent = |host: &&str| {
            get(&sandbox, &format!("https://{host}/a"))
                .stdout
                .contains("Bearer")
        };
        let sent: Vec<_> = servers.into_iter().filter(is_sent).collect();
        assert_eq!(sent.join(" "), expected, "{variables}");
    }
}

#[test]
fn a_netrc_entry_beats_ghs_login_unless_a_route_asks_for_github() {
    let sandbox = bare();
    sandbox.script("gh", "echo from-gh");
    sandbox.write(".netrc", "machine github.com login dev password p");
    assert_eq!(authorization(&sandbox, ARCHIVE), basic("dev:p"));
    route(&sandbox, "github.com", "github", "");
    assert_eq!(authorization(&sandbox, ARCHIVE), "Bearer from-gh");
    let explained = sandbox
        .line(&format!("bazel-credhelper explain-uri {ARCHIVE}"))
        .run();
    assert!(
        explained
            .line()
            .contains("the host's .netrc entry is not sent")
    );
}
