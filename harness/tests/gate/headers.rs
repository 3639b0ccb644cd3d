//! The headers that a backend gets: the gate's credentials, the caller's identity, and the caller's
//! own headers.

use http::HeaderMap;
use serde_json::json;
use tonic::Code;

use crate::support::Run;
use crate::support::gate::rpc::{self, HASH, upload_name};
use crate::support::gate::{DATA, Site, Upstream, VERBS, WEB, claims, with};

const RESOURCE_NAME: &str = "build.bazel.remote.execution.v2.resource-name";
const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";
const CREDENTIALS: &str = "upstream_headers = { Authorization = { file = 'password' }, x-api-key = { env = 'CACHE_KEY' } }";

/// `NAME: VALUE` for each, in order, but for those that every call has.
fn lines(metadata: &HeaderMap) -> Vec<String> {
    let usual = ["content-type", "te", "grpc-accept-encoding"];
    let mut lines: Vec<_> = (metadata.iter())
        .filter(|(name, _)| !usual.contains(&name.as_str()))
        .map(|(name, value)| format!("{name}: {}", value.to_str().unwrap()))
        .collect();
    lines.sort();
    lines
}

fn site_with_credentials() -> Site {
    let mut site = Site::new();
    site.sandbox
        .write("password", "\u{feff} Basic MARKED-password\r\n\n");
    site.sandbox.set("CACHE_KEY", "MARKED-key");
    site
}

#[tokio::test(flavor = "multi_thread")]
async fn the_backend_hears_who_called_only_from_the_gate() {
    let site = Site::new();
    let forged = [
        "x-hallpass-subject",
        "x-hallpass-tenant",
        "x-hallpass-admin",
        "x_hallpass_subject",
        "x-forwarded-for",
        "x-forwarded-user",
        "forwarded",
    ];
    let gates = [
        "x-forwarded-for: 127.0.0.1",
        "x-hallpass-subject: builder",
        "x-hallpass-tenant: spoke-web",
    ];
    for (mode, has_token, is_verified) in [
        ("enforce", true, true),
        ("enforce", false, false),
        ("warn", false, false),
        ("off", true, false),
    ] {
        let keys = "anonymous = ['cas:Read']\nforward_headers = ['*']";
        let gate = site.gate_with(&format!("mode = '{mode}'"), keys);
        let client = match has_token {
            true => site.client(&gate, WEB).await,
            false => gate.client().await,
        };
        let client = forged
            .iter()
            .fold(client, |client, name| client.and(name, "a").and(name, "b"));
        assert_eq!(client.read(WEB).await, Code::Ok);
        let expected = gates
            .into_iter()
            .filter(|line| is_verified || !line.contains("subject"));
        assert_eq!(
            lines(&site.web.only_call().metadata),
            Vec::from_iter(expected),
            "{mode}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_subject_makes_a_valid_header_or_none() {
    let site = Site::new();
    let gate = site.gate("", "");
    for (sub, expected) in [
        (
            "repo:a/b:environment:Two words",
            Some("repo:a/b:environment:Two words"),
        ),
        ("zoë\r\nx: 100%", Some("zo%C3%AB%0D%0Ax: 100%25")),
        (" admin", Some("%20admin")),
        (&"x".repeat(2000), None),
    ] {
        let token = site
            .key
            .sign(&with(claims(WEB, &VERBS), json!({"sub": sub})));
        assert_eq!(
            gate.client().await.bearing(&token).read(WEB).await,
            Code::Ok
        );
        let metadata = site.web.only_call().metadata;
        assert_eq!(
            metadata
                .get("x-hallpass-subject")
                .map(|value| value.to_str().unwrap()),
            expected
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn credentials_replace_the_callers_and_a_list_keeps_the_rest_out() {
    let site = site_with_credentials();
    let gate = site.gate_with(
        "",
        &format!("{CREDENTIALS}\nforward_headers = ['X-Trace-*', 'x-api-key']"),
    );
    let sent = [
        "x-api-key",
        "x-api-key",
        "x-trace-id",
        "x-trace",
        "cookie",
        "user-agent",
        REQUEST_METADATA,
    ];
    let client = site.client(&gate, WEB).await.with("grpc-timeout", "9S");
    let client = sent
        .iter()
        .fold(client, |client, name| client.and(name, "mine"));
    assert_eq!(client.read(WEB).await, Code::Ok);
    assert_eq!(
        lines(&site.web.only_call().metadata),
        [
            "authorization: Basic MARKED-password",
            &format!("{REQUEST_METADATA}: mine"),
            "grpc-timeout: 9S",
            "user-agent: mine",
            "x-api-key: MARKED-key",
            "x-forwarded-for: 127.0.0.1",
            "x-hallpass-subject: builder",
            "x-hallpass-tenant: spoke-web",
            "x-trace-id: mine",
        ]
    );
    site.client(&gate, DATA).await.read(DATA).await;
    assert!(
        !lines(&site.data.only_call().metadata)
            .concat()
            .contains("MARKED")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn no_credential_is_shown_even_when_the_backend_quotes_it() {
    let mut site = site_with_credentials();
    site.sandbox.set("HALLPASS_LOG", "trace");
    let mut gate = site.gate_with("", CREDENTIALS);
    let client = site.client(&gate, WEB).await;
    let outcome = client.with("x-script", "quote").call(rpc::READ, WEB).await;
    assert_eq!(outcome.code, Code::Unauthenticated);
    assert!(outcome.message.contains("withheld"), "{outcome:?}");
    assert!(!outcome.metadata.contains_key("grpc-status-details-bin"));
    client.with("x-script", "reset").read(WEB).await;

    let run = |command| {
        let line = site
            .sandbox
            .line(&format!("reapi-gate {command} --config gate.toml"));
        line.run_with(site.token(WEB, &VERBS)).to_string()
    };
    let said = [
        format!("{outcome:?} {} {}", gate.row(), gate.row()),
        run("check --probe"),
        run("explain --rpc Read --instance spoke-web"),
        gate.get("/metrics").await.1,
        gate.stderr(),
    ];
    assert!(!said.concat().contains("MARKED"), "{said:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_credential_is_withheld_from_a_binary_header_too() {
    let site = site_with_credentials();
    let gate = site.gate_with("", CREDENTIALS);
    let client = site.client(&gate, WEB).await;
    let client = client.with("x-script", "quote-in-details");
    let outcome = client.call(rpc::READ, WEB).await;
    assert_eq!(
        (outcome.code, &*outcome.message),
        (Code::Unauthenticated, "wrong")
    );
    assert!(!outcome.metadata.contains_key("grpc-status-details-bin"));
}

#[tokio::test(flavor = "multi_thread")]
async fn lending_the_credentials_to_anyone_gets_a_warning() {
    let site = site_with_credentials();
    for (mode, warnings) in [("warn", 1), ("off", 1), ("enforce", 0)] {
        let said = site
            .gate_with(&format!("mode = '{mode}'"), CREDENTIALS)
            .stderr();
        assert_eq!(
            said.matches("with the gate's credentials").count(),
            warnings,
            "{said}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_caches_credentials_go_to_no_other_server_of_events() {
    let (site, other) = (site_with_credentials(), Upstream::start());
    let own = "bes_headers.x-events-key.env = 'CACHE_KEY'";
    for (server, keys, expected) in [
        (&site.web, "", &["authorization", "x-api-key"][..]),
        (&other, "", &[]),
        (&other, own, &["x-events-key"]),
    ] {
        let keys = format!("{CREDENTIALS}\nbes_upstream = '{}'\n{keys}", server.url());
        let gate = site.gate_with("", &keys);
        site.client(&gate, WEB).await.call(rpc::LIFECYCLE, "").await;
        let lines = lines(&server.only_call().metadata);
        let secret = lines.iter().filter(|line| line.contains("MARKED"));
        assert_eq!(
            Vec::from_iter(secret.filter_map(|line| line.split(':').next())),
            expected
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_resource_name_header_agrees_with_the_message_and_is_renamed_with_it() {
    let site = Site::new();
    let download: fn(&str) -> String = |instance| format!("{instance}/blobs/{HASH}/4");
    for mode in ["enforce", "off"] {
        let keys = "upstream_instance = 'main'\nforward_headers = []";
        let gate = site.gate_with(&format!("mode = '{mode}'"), keys);
        let client = site.client(&gate, WEB).await;
        for (rpc, name) in [
            (rpc::READ, download),
            (rpc::WRITE, upload_name),
            (rpc::QUERY_WRITE, upload_name),
        ] {
            let honest = client.with(RESOURCE_NAME, &name(WEB));
            assert_eq!(honest.call(rpc, WEB).await.code, Code::Ok);
            assert_eq!(site.web.only_call().metadata[RESOURCE_NAME], name("main"));
            for lying in [
                client.with(RESOURCE_NAME, &name(DATA)),
                client.with(RESOURCE_NAME, &name(WEB).replace("/4", "/5")),
                honest.and(RESOURCE_NAME, &name(DATA)),
            ] {
                assert_eq!(lying.call(rpc, WEB).await.code, Code::InvalidArgument);
            }
        }
        client.with(RESOURCE_NAME, &download(DATA)).read(WEB).await;
        assert!(!site.web.only_call().metadata.contains_key(RESOURCE_NAME));
    }
}
