//! `hallpass-harness run` and `serve`.

use std::fs::File;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{Group, Run, Sandbox, snapshot, wait_until};

/// `hallpass-harness run FLAGS -- sh -c SCRIPT`
fn run(sandbox: &Sandbox, flags: &str, script: &str) -> std::process::Command {
    let mut command = sandbox.line(&format!("hallpass-harness run {flags} -- sh -ec"));
    command.arg(script);
    command
}

fn rows(sandbox: &Sandbox, file: &str, fields: &[&str]) -> String {
    let row = |line| {
        let row: Value = serde_json::from_str(line).unwrap();
        fields
            .iter()
            .map(|field| row[field].to_string().replace('"', ""))
            .collect::<Vec<_>>()
            .join(" ")
            + "\n"
    };
    sandbox
        .read(file)
        .lines()
        .filter(|line| !line.contains("/jwks/"))
        .map(row)
        .collect()
}

#[track_caller]
fn assert_no_files(sandbox: &Sandbox) {
    assert_eq!(
        std::fs::read_dir(sandbox.path("tmp")).unwrap().count(),
        0,
        "{:?}",
        sandbox.files("tmp")
    );
}

#[test]
fn a_script_is_each_identity_in_turn() {
    let mut s = Sandbox::empty();
    // The shell's quoting has to survive this, and the caller's own credentials must not get through.
    let folder = s.write("tmp/it's é/keep", "").with_file_name("");
    s.set("TMPDIR", folder)
        .set("GOOGLE_APPLICATION_CREDENTIALS", "/real.json");
    let script = r#"
        for who in github-main developer github-pr developer-b github-data developer-c gitlab-main gitlab-mr pod vm nobody; do
            . "$HALLPASS_HARNESS_IDENTITIES/$who.env"
            echo "$who:" $(gcp-auth token --impersonate-service-account mine@p.iam.gserviceaccount.com 2>&1 | cut -d: -f1-2) \
                $(bazel-credhelper explain-uri "$HALLPASS_HARNESS_CELL" 2>&1 | sed -En 's/^(Subject|Tenant): +//p')
        done"#;
    snapshot!(run(&s, "--service-account mine@p.iam.gserviceaccount.com", script).run(), @r"
    exit: 0
    --- stdout
    github-main: [ACCESS_TOKEN] repo:example/web:ref:refs/heads/main spoke-web
    developer: [ACCESS_TOKEN] dev-a@example.com spoke-web
    github-pr: gcp-auth: impersonation denied repo:example/web:pull_request spoke-web
    developer-b: [ACCESS_TOKEN] dev-b@example.com spoke-web
    github-data: gcp-auth: impersonation denied repo:example/data:ref:refs/heads/main spoke-data
    developer-c: gcp-auth: impersonation denied dev-c@example.com spoke-web
    gitlab-main: gcp-auth: not authenticated project_path:example/web:ref_type:branch:ref:main spoke-web
    gitlab-mr: gcp-auth: not authenticated project_path:example/web:ref_type:branch:ref:fix spoke-web
    pod: [ACCESS_TOKEN] system:serviceaccount:gf-rbe:gf-reapi-cell-pr set by the gate, from the subject
    vm: [ACCESS_TOKEN]
    nobody: gcp-auth: not authenticated
    ");
    assert_eq!(s.files("tmp").len(), 1);
}

#[test]
fn faults_lifetimes_and_logs_follow_the_flags() {
    let s = Sandbox::empty();
    let flags = "--as github-main --token-ttl 20s --fail iam=503x2 --fail exchange=429x1 --fail revoke=html --log calls --audit-log audit";
    let output = run(
        &s,
        flags,
        "gcp-auth token -o json; gh-oidc-exchange -o json",
    )
    .run()
    .line();
    let expiries: Vec<jiff::Timestamp> = output
        .lines()
        .map(|line| {
            serde_json::from_str::<Value>(line).unwrap()["expires_at"]
                .as_str()
                .unwrap()
                .parse()
                .unwrap()
        })
        .collect();
    let latest = jiff::Timestamp::now() + std::time::Duration::from_secs(20);
    assert!(
        matches!(expiries[..], [a, b] if a.max(b) <= latest),
        "{output}"
    );
    snapshot!(rows(&s, "calls", &["version", "endpoint", "status", "caller"]), @r"
    1 github 200 repo:example/web:ref:refs/heads/main
    1 sts 200 repo:example/web:ref:refs/heads/main
    1 iam 503 null
    1 iam 503 null
    1 iam 200 repo:example/web:ref:refs/heads/main
    1 gate 200 null
    1 github 200 repo:example/web:ref:refs/heads/main
    1 exchange 429 null
    1 github 200 repo:example/web:ref:refs/heads/main
    1 exchange 200 repo:example/web:ref:refs/heads/main
    ");
    snapshot!(rows(&s, "audit", &["outcome", "tenant", "sub"]), @"accept spoke-web repo:example/web:ref:refs/heads/main");
}

#[test]
fn a_delay_is_added_to_every_call() {
    let script = "gcp-auth token; gcp-auth token --force-refresh";
    let start = std::time::Instant::now();
    run(&Sandbox::empty(), "--delay token=1s", script)
        .run()
        .success();
    assert!(start.elapsed().as_secs() >= 2);
}

#[test]
fn secrets_and_objects_come_from_files() {
    let Some(_) = crate::support::tool("curl") else {
        return;
    };
    let s = Sandbox::empty();
    s.write("value", "hello");
    let script = r#"for path in bucket/a/b v1/projects/p/secrets/s/versions/latest:access; do
        curl -fsS -w '\n' -H "Authorization: Bearer $(gcp-auth token)" "$HALLPASS_HARNESS_URL/$path"; done"#;
    snapshot!(run(&s, "--as vm --object bucket/a/b=value --secret p/s=value", script).run(), @r#"
    exit: 0
    --- stdout
    hello
    {"name":"projects/p/secrets/s/versions/1","payload":{"data":"aGVsbG8=","dataCrc32c":"2591144780"}}
    "#);
}

#[test]
fn a_pods_token_is_renewed() {
    let script = r#"file=$GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE first=$(cat "$file")
        while [ "$(cat "$file")" = "$first" ]; do sleep 0.1; done; cat "$file""#;
    assert!(
        run(&Sandbox::empty(), "--as pod --token-ttl 1s", script)
            .run()
            .line()
            .starts_with("eyJ")
    );
}

#[test]
fn the_commands_status_and_streams_are_its_own() {
    let s = Sandbox::empty();
    snapshot!(run(&s, "", "cat; echo warning >&2; exit 7").run_with("input"), @r"
    exit: 7
    --- stdout
    input
    --- stderr
    warning
    ");
    assert_eq!(run(&s, "", "kill -KILL $$").run().code, Some(137));
    assert_no_files(&s);
}

#[test]
fn bad_options_are_explained_and_leave_nothing() {
    let s = Sandbox::empty();
    let first_line = |flags: &str| {
        let ran = s.line(&format!("hallpass-harness run {flags}")).run();
        format!(
            "{} {}\n",
            ran.code.unwrap(),
            ran.stderr.lines().next().unwrap()
        )
    };
    let cases = [
        "--fail imds=503 true",
        "--fail iam=200 true",
        "--fail iam=unavailable true",
        "--fail cas=ok true",
        "--fail iam=503x0 true",
        "--token-ttl 0s true",
        "--object bucket=file true",
        "--object st/a=file true",
        "--delay storage=80 true",
        "--secret p/s=missing true",
        "--log missing/log true",
        "--audit-log missing/log true",
        "--upstream spoke-web=nonsense true",
        "no-such-program",
        "./tmp",
    ];
    snapshot!(cases.map(first_line).concat(), @r"
    125 error: invalid value 'imds=503' for '--fail <ENDPOINT=STATUS[xCOUNT]>': the endpoints are authorize, token, revoke, tokeninfo, userinfo, jwks, sts, iam, secret-manager, metadata-token, metadata, storage, aws, github, exchange, gate, capabilities, action-cache, cas, bytestream
    125 error: invalid value 'iam=200' for '--fail <ENDPOINT=STATUS[xCOUNT]>': the status is 400 to 599, html, cut-off, disconnect, redirect, oversized or silence
    125 error: invalid value 'iam=unavailable' for '--fail <ENDPOINT=STATUS[xCOUNT]>': the status is 400 to 599, html, cut-off, disconnect, redirect, oversized or silence
    125 error: invalid value 'cas=ok' for '--fail <ENDPOINT=STATUS[xCOUNT]>': the status is a gRPC code such as unavailable, 400 to 599, html, cut-off, disconnect, redirect, oversized or silence
    125 error: invalid value 'iam=503x0' for '--fail <ENDPOINT=STATUS[xCOUNT]>': the count is 1 or more
    125 error: invalid value '[DURATION]' for '--token-ttl <DURATION>': give a second or more, such as [DURATION] or [DURATION]
    125 error: invalid value 'bucket=file' for '--object <BUCKET/NAME=FILE>': give all three parts
    125 error: invalid value 'st/a=file' for '--object <BUCKET/NAME=FILE>': a bucket's name is 3 to 63 of a-z, 0-9, `-`, `_` and `.`, and starts and ends with a letter or digit
    125 error: invalid value 'storage=80' for '--delay <ENDPOINT=DURATION>': give a time with its unit, such as [DURATION] or [DURATION]
    125 hallpass-harness: can't read missing: no such file or directory; check the path
    125 hallpass-harness: can't write missing/log: no such file or directory; check the folder, its permissions and the free space
    125 hallpass-harness: can't write [HOME]/missing/log: no such file or directory; check the folder, its permissions and the free space
    125 hallpass-harness: [HOME]/tmp/[CELL]/gate.toml: `tenants.spoke-web.upstream`: expected grpc://HOST:PORT or grpcs://HOST:PORT at line 71; correct it and try again
    127 hallpass-harness: can't run no-such-program: no such program; check its name, its mode and PATH
    126 hallpass-harness: can't run ./tmp: permission denied; check its name, its mode and PATH
    ");
    assert_no_files(&s);
}

#[test]
fn a_signal_reaches_the_command_and_the_mocks_outlast_its_cleanup() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let s = Sandbox::empty();
        let script = "trap 'gcp-auth token > token; exit 9' INT TERM HUP; : > ready; while :; do sleep 0.1 || :; done";
        let mut harness = Group::spawn(run(&s, "", script).stderr(Stdio::null()));
        wait_until("the command runs", || s.path("ready").exists());
        harness.signal_all(signal);
        assert_eq!(harness.wait().code(), Some(9), "{signal}");
        assert!(s.read("token").starts_with("ya29."));
        assert_no_files(&s);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn daemons_that_the_command_started_are_ended() {
    let s = Sandbox::empty();
    let script = r#"
        setsid sh -c 'sleep 100 & echo $$ $! > willing; wait' > /dev/null 2>&1 &
        setsid sh -c 'trap "" TERM; echo $$ > stubborn; exec sleep 100' > /dev/null 2>&1 &
        until [ -s willing ] && [ -s stubborn ]; do sleep 0.01; done; cat willing stubborn"#;
    let pids = run(&s, "", script).run().line();
    let is_alive = |pid: &str| kill(Pid::from_raw(pid.parse().unwrap()), None).is_ok();
    assert_eq!(
        pids.split_whitespace().map(is_alive).collect::<Vec<_>>(),
        [false; 3]
    );
}

#[test]
fn serve_prints_an_environment_that_works_until_a_signal() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let s = Sandbox::empty();
        let [out, err] = ["env", "err"].map(|name| File::create(s.path(name)).unwrap());
        let mut harness = Group::spawn(
            s.line("hallpass-harness serve --as developer-b")
                .stdout(out)
                .stderr(err),
        );
        wait_until("it is ready", || s.read("err").contains("ready"));
        let status = s.line("sh -ec '. ./env; gcp-auth status'").run().line();
        assert!(status.contains("dev-b@example.com"), "{status}");
        harness.signal(signal);
        assert!(harness.wait().success());
        assert_no_files(&s);
    }
}
