//! Another tool's program runs once for all of a host's downloads, however that run ends.

use std::collections::BTreeSet;

use wiremock::Request;

use super::servers::{Mock, status};
use super::{bare, counted, runs};
use crate::request;
use crate::support::{Ran, Run, Sandbox, snapshot, tool, wrapped};

const ROUTES: &str = "built_in_routes = true
[[routes]]\nhost = '127.0.0.1'\nsource = 'oci'
[[routes]]\nhost = 'files.example'\nsource = 'header'\nname = 'X-Key'\ncommand = ['vault']";
/// Each program, and a host that needs it.
const PROGRAMS: [(&str, &str); 5] = [
    ("az", "https://account.blob.core.windows.net"),
    ("docker-credential-store", "REGISTRY"),
    ("gh", "https://github.com"),
    ("keys", "https://s3.us-east-2.amazonaws.com"),
    ("vault", "https://files.example"),
];
/// Output that is a valid answer from each of these programs.
const ANSWER: &str =
    r#"{"accessToken":"a","Username":"a","Secret":"a","AccessKeyId":"a","SecretAccessKey":"a"}"#;

fn machine(body: &str) -> Sandbox {
    let sandbox = bare();
    sandbox.write(".hallpass.toml", ROUTES);
    sandbox.write(".docker/config.json", r#"{"credsStore": "store"}"#);
    sandbox.write(".aws/config", "[default]\ncredential_process = keys");
    for (name, _) in PROGRAMS {
        counted(&sandbox, name, body);
    }
    sandbox
}

/// Asks about `count` URLs of each host, four at a time, and kills a helper after 10 s as Bazel does.
fn downloads(sandbox: &Sandbox, count: usize) -> Vec<Ran> {
    let registry =
        Mock::start(|_: &Request| status(401).insert_header("www-authenticate", "Basic"));
    let helper = wrapped(
        &["timeout", "-s", "KILL", "10"],
        &sandbox.line("bazel-credhelper get"),
    );
    let ask = |host: &str, first: usize| -> Vec<Ran> {
        let host = host.replace("REGISTRY", &registry.url(""));
        let one = |n| helper.run_with(request(&format!("{host}/v2/tool{n}/blobs/sha256:0")));
        (first..count).step_by(4).map(one).collect()
    };
    let all = std::thread::scope(|threads| {
        let crowds =
            PROGRAMS.map(|(_, host)| [0, 1, 2, 3].map(|n| threads.spawn(move || ask(host, n))));
        let crowds = crowds.into_iter().flatten();
        crowds.flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(PROGRAMS.map(|(name, _)| runs(sandbox, name).len()), [1; 5]);
    all
}

fn distinct_errors(all: Vec<Ran>) -> String {
    let lines: BTreeSet<_> = all.into_iter().map(Ran::error).collect();
    Vec::from_iter(lines).join("\n")
}

#[test]
fn five_hundred_downloads_run_it_once() {
    let all = downloads(&machine(&format!("echo '{ANSWER}'")), 500);
    assert_eq!(all.len(), 2500);
    for ran in all {
        assert!(ran.json()["headers"].is_object());
    }
}

#[test]
fn one_that_fails_gives_its_last_line_less_secrets() {
    let sandbox = machine("echo starting >&2; echo 'it is locked, token=hunter2' >&2; exit 3");
    snapshot!(distinct_errors(downloads(&sandbox, 12)), @r"
    bazel-credhelper: az failed (exit status: 3: it is locked, token=[redacted]); run it by hand to see why (this answer stands for a minute)
    bazel-credhelper: docker-credential-store failed (exit status: 3: it is locked, token=[redacted]); run it by hand to see why (this answer stands for a minute)
    bazel-credhelper: gh failed (exit status: 3: it is locked, token=[redacted]); run it by hand to see why (this answer stands for a minute)
    bazel-credhelper: keys failed (exit status: 3: it is locked, token=[redacted]); run it by hand to see why (this answer stands for a minute)
    bazel-credhelper: vault failed (exit status: 3: it is locked, token=[redacted]); run it by hand to see why (this answer stands for a minute)
    ");
}

#[test]
fn one_that_hangs_is_named_within_bazels_limit() {
    let mut all = downloads(&machine("exec sleep 600"), 12);
    // On a loaded machine, one that waits for that run may reach its own deadline first.
    all.retain(|ran| !ran.stderr.contains("timed out waiting for the lock"));
    snapshot!(distinct_errors(all), @r"
    bazel-credhelper: az didn't finish in time; run it by hand to see what it waits for (this answer stands for a minute)
    bazel-credhelper: docker-credential-store didn't finish in time; run it by hand to see what it waits for (this answer stands for a minute)
    bazel-credhelper: gh didn't finish in time; run it by hand to see what it waits for (this answer stands for a minute)
    bazel-credhelper: keys didn't finish in time; run it by hand to see what it waits for (this answer stands for a minute)
    bazel-credhelper: vault didn't finish in time; run it by hand to see what it waits for (this answer stands for a minute)
    ");
}

#[test]
fn it_is_asked_again_a_minute_after_a_failure_and_five_after_an_answer() {
    let Some(faketime) = tool("faketime") else {
        return;
    };
    let sandbox = machine("");
    sandbox.write("request", request("https://files.example/"));
    // The clock is set through a file, since other variables would make this another identity.
    let script = r#"unset FAKETIME; export NO_FAKE_STAT=1
        for second in 0 1 61 200 362; do
            echo "+$second" >.faketimerc
            bazel-credhelper get <request >/dev/null
            echo "$second: exit $?," $(cat vault.runs)
            echo a >key
        done"#;
    sandbox.script("vault", "echo ran >>vault.runs; cat key");
    let mut command = sandbox.command(faketime);
    snapshot!(command.args(["-f", "+0", "/bin/sh", "-c", script]).run().line(), @r"
    0: exit 1, ran
    1: exit 1, ran
    61: exit 0, ran ran
    200: exit 0, ran ran
    362: exit 0, ran ran ran
    ");
}
