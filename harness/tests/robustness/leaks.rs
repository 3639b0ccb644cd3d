//! No secret appears anywhere but in the output that was asked for, at the highest verbosity.

use std::process::Command;
use std::time::Duration;

use hallpass_harness::{CellOptions, Endpoint, Fault, Harness, Identity, KeyFormat, names};
use serde_json::Value;

use super::clients::{self, CELL_REQUEST, Client, for_each_client, with_browser};
use crate::support::{Ran, Run, Sandbox, harness, tool, wrapped};

/// Runs a command with its children's arguments traced, and fails if a secret shows there or on stderr.
#[track_caller]
fn watch(harness: &Harness, sandbox: &Sandbox, command: &Command, stdin: &str) -> Ran {
    let trace = sandbox.path("tmp/trace").display().to_string();
    let strace = [
        "strace",
        "-f",
        "-qq",
        "-s",
        "65536",
        "-e",
        "trace=execve",
        "-o",
        &trace,
    ];
    let mut command = wrapped(
        if cfg!(target_os = "linux") {
            &strace
        } else {
            &[]
        },
        command,
    );
    let ran = command
        .env("HALLPASS_LOG", "debug")
        .env("RUST_BACKTRACE", "full")
        .run_with(stdin);
    assert_clean(harness, "stderr", &ran.stderr);
    if cfg!(target_os = "linux") {
        let arguments = sandbox.read(&trace);
        assert!(arguments.contains("execve("));
        assert_clean(harness, "a process's arguments", &arguments);
    }
    if ran.code != Some(0) {
        assert_clean(harness, "a failure's stdout", &ran.stdout);
    }
    ran
}

#[track_caller]
fn assert_clean(harness: &Harness, place: &str, text: &str) {
    for secret in harness.issued_secrets() {
        // The end is random in every kind of secret, and survives URL and JSON escaping.
        let mark = &secret[secret.len().saturating_sub(20)..];
        assert!(!text.contains(mark), "{place} holds {secret}:\n{text}");
    }
}

fn can_watch() -> bool {
    !cfg!(target_os = "linux") || tool("strace").is_some()
}

#[test]
fn no_client_leaks_while_it_mints_hits_its_cache_or_fails() {
    if !can_watch() {
        return;
    }
    let check = |client: Client| {
        let scene = client.scene();
        let (h, s) = (&scene.harness, &scene.sandbox);
        h.log_to(&s.path("tmp/calls")).unwrap();
        let run = || watch(h, s, &scene.command(), &s.read("stdin"));
        let minted = run();
        assert!(minted.stderr.contains("debug: "), "{minted}");
        scene.token(minted);
        scene.token(run());
        for &endpoint in client.endpoints {
            for fault in [Fault::Status(400), Fault::CutOff] {
                scene.clear_cache();
                h.fail_always(endpoint, fault);
                assert_eq!(run().code, Some(1));
                h.clear_faults();
            }
        }
        for path in ["tmp/calls", "tmp/report.md"]
            .into_iter()
            .filter(|path| s.path(path).exists())
        {
            assert_clean(h, path, &s.read(path));
        }
    };
    for_each_client(check);
    clients::tfo().into_iter().for_each(check);
}

#[test]
fn no_other_command_prints_a_secret() {
    let h = harness();
    let cell = h.start_cell(&CellOptions::default()).unwrap();
    let Some(mut s) = with_browser(&h).filter(|_| can_watch()) else {
        return;
    };
    h.configure(|b| b.rotate_refresh_tokens = true);
    let check = |s: &Sandbox, line: &str| {
        assert_clean(&h, line, &watch(&h, s, &s.line(line), "").success().stdout)
    };
    let descriptions = [
        "gcp-auth status",
        "gcp-auth status -o json",
        "bazel-credhelper explain-uri grpc://gf-reapi-cell.gf-rbe.svc",
        "bazel-credhelper explain-uri https://storage.googleapis.com/b/o",
        "bazel-credhelper print-bazelrc",
    ];
    for line in ["gcp-auth login"]
        .iter()
        .chain(&descriptions)
        .chain(&["gcp-auth logout"])
    {
        check(&s, line);
    }
    for identity in [Identity::Pod, Identity::GithubMain] {
        s.switch_to(&h, identity);
        descriptions.iter().for_each(|line| check(&s, line));
    }

    s.set("GITHUB_ENV", s.path("github-env"));
    let step = s.line("gh-oidc-exchange --output token --github-env NAME");
    let output = watch(&h, &s, &step, "").line();
    assert_eq!(output, format!("::add-mask::{}", s.read("token").trim()));
    crate::support::wait_until("both exchanges are audited", || {
        cell.audit_rows().len() == 2
    });
    assert_clean(&h, "the audit log", &s.read(cell.audit_log()));
    assert_eq!(h.calls_to(Endpoint::Revoke).len(), 1);
}

#[test]
fn a_malformed_file_is_not_quoted() {
    if !can_watch() {
        return;
    }
    let h = harness();
    let mut s = Sandbox::new(&h, Identity::Nobody);
    let (login, key) = (
        h.authorized_user(names::DEV_A),
        h.service_account_key(names::CI, KeyFormat::Pkcs8),
    );
    let with = |file: &Value, field: &str, value: Value| {
        let mut file = file.clone();
        file[field] = value;
        file.to_string()
    };
    let pem = key["private_key"].as_str().unwrap();
    let files = [
        login
            .to_string()
            .replace("\"refresh_token\":", "\"refresh_token\""),
        Value::from(login.to_string()).to_string(),
        login["refresh_token"].as_str().unwrap().to_owned(),
        with(
            &login,
            "refresh_token",
            [login["refresh_token"].clone()].into(),
        ),
        with(
            &h.impersonated_service_account(Value::Null, &[], names::CI),
            "source_credentials",
            login.to_string().into(),
        ),
        with(&key, "private_key", pem[..900].into()),
        pem.to_owned(),
    ];
    for text in files {
        let path = s.write("credentials.json", &text);
        s.set("GOOGLE_APPLICATION_CREDENTIALS", path);
        assert_eq!(
            watch(&h, &s, &s.line("gcp-auth token"), "").code,
            Some(1),
            "{text}"
        );
    }
    for text in [
        "client_secret = SECRET",
        "client_secret = \"SECRET",
        "default_scopes = \"SECRET\"",
        "client_secret = [\"SECRET\"]",
    ] {
        s.write(
            "hallpass/config.toml",
            text.replace("SECRET", &h.client_secret()),
        );
        assert_eq!(
            watch(&h, &s, &s.line("gcp-auth token"), "").code,
            Some(1),
            "{text}"
        );
    }
}

#[test]
fn a_secret_that_was_put_in_place_of_a_path_is_not_echoed() {
    if !can_watch() {
        return;
    }
    let h = harness();
    let token = h.cell_token(names::WEB_TENANT, &[], Duration::from_secs(600));
    for (name, value, line) in [
        (
            "GOOGLE_APPLICATION_CREDENTIALS",
            h.authorized_user(names::DEV_A).to_string(),
            "gcp-auth token",
        ),
        (
            "GOOGLE_EXTERNAL_ACCOUNT",
            h.service_account_key(names::CI, KeyFormat::Pkcs8)
                .to_string(),
            "gcp-auth token",
        ),
        (
            "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE",
            token,
            "bazel-credhelper get",
        ),
    ] {
        let mut s = Sandbox::new(&h, Identity::Nobody);
        s.set(name, value);
        assert_eq!(
            watch(&h, &s, &s.line(line), CELL_REQUEST).code,
            Some(1),
            "{name}"
        );
    }
}

#[test]
fn a_secret_in_a_uri_is_not_echoed() {
    let h = harness();
    let (s, secret) = (Sandbox::new(&h, Identity::Nobody), h.client_secret());
    for uri in [
        "https://user:SECRET@files.example/a",
        "https://files.example/a?signature=SECRET",
        "://user:SECRET@",
    ] {
        let request = serde_json::json!({"uri": uri.replace("SECRET", &secret)}).to_string();
        assert_clean(
            &h,
            uri,
            &s.line("bazel-credhelper get").run_with(request).error(),
        );
    }
}
