//! A tenant's other names, and callers without a token.

use prost::Message;
use serde_json::{Value, json};
use tonic::Code;

use crate::support::gate::rpc::{self, v2};
use crate::support::gate::{DATA, ISSUER, Site, VERBS, WEB};
use crate::support::{Run, snapshot};

const NAMES: &str = "instances = ['main', '', 'projects/acme/instances/*', 'ci/**']";

#[tokio::test(flavor = "multi_thread")]
async fn a_listed_name_reaches_the_backend_as_it_was_sent_in_every_mode() {
    let site = Site::new();
    for mode in ["off", "warn", "enforce"] {
        let gate = site.gate_with(&format!("mode = '{mode}'"), NAMES);
        let client = site.client(&gate, WEB).await;
        for name in [WEB, "main", "", "projects/acme/instances/a", "ci/a/b"] {
            for rpc in [rpc::GET_RESULT, rpc::READ, rpc::WRITE] {
                assert_eq!(client.call(rpc, name).await.code, Code::Ok, "{mode} {name}");
                assert_eq!(site.web.only_call().messages, [rpc.request(name)]);
            }
        }
        for name in [
            "Main",
            "main/",
            "default",
            "projects/acme/instances",
            "projects/acme/instances/",
            "projects/acme/instances/a/b",
            "projects/acme/instances/..",
            "projects/acme/instances/blobs",
            "ci/../spoke-data",
            "ci/%2e%2e/spoke-data",
            "ci//a",
            // BuildGrid would read these as a blob and an upload of the instance `ci/a`.
            &format!("ci/ablobs/{}/4", rpc::HASH),
            "ci/auploads/b",
            "ci/a\0",
        ] {
            assert_eq!(
                client.read(name).await,
                Code::PermissionDenied,
                "{mode} {name}"
            );
        }
        assert!(site.web.take_calls().is_empty());
    }
}

#[test]
fn no_name_has_two_tenants_or_reaches_anothers_data() {
    let sandbox = crate::support::Sandbox::empty();
    let check = |(first, second): (&str, &str)| {
        let table = |name, keys| {
            format!(
                "[tenants.{name}]\nupstream = 'unix:///cache.sock'\nupstream_isolates_instances = true\n{keys}\n"
            )
        };
        let tables = table("default", first) + &table(WEB, second);
        sandbox.write("gate.toml", format!("mode = 'off'\n{tables}"));
        let ran = sandbox.line("reapi-gate check --config gate.toml").run();
        let said = ran
            .stderr
            .lines()
            .find(|line| line.contains(WEB))
            .unwrap_or("fine");
        format!(
            "{}: {}\n",
            ran.code.unwrap(),
            said.replace("reapi-gate: ", "")
        )
    };
    let cases = [
        ("instances = ['a/*']", "instances = ['b/*']"),
        ("instances = ['main']", "instances = ['main']"),
        ("instances = ['a/*']", "instances = ['*/b']"),
        ("", "instances = ['']"),
        ("upstream_instance = 'main'", "instances = ['main']"),
        ("upstream_instance = 'ci/a'", "instances = ['ci/*']"),
        (
            "upstream_instance = 'main'",
            "instances = ['main']\nupstream_instance = 'web'",
        ),
        ("instances = ['main']", "instances = ['main/web']"),
    ];
    snapshot!(cases.map(check).concat(), @r"
    0: fine
    1: gate.toml: an instance name belongs both to default, as `main`, and to spoke-web, as `main`; change `instances`, so that each name has one tenant
    1: gate.toml: an instance name belongs both to default, as `a/*`, and to spoke-web, as `*/b`; change `instances`, so that each name has one tenant
    1: gate.toml: an instance name belongs both to default, as ``, and to spoke-web, as ``; change `instances`, so that each name has one tenant
    1: gate.toml: tenants default and spoke-web share one instance of unix:///cache.sock; give each its own `upstream_instance`
    1: gate.toml: tenants default and spoke-web share one instance of unix:///cache.sock; give each its own `upstream_instance`
    0: fine
    0: warning: of `main` (default) and `main/web` (spoke-web), one lies below the other at unix:///cache.sock, and some backends let it read the other's data; run `check --probe`
    ");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_anonymous_build_is_told_that_it_cant_write_and_a_bad_token_is_not_anonymous() {
    let site = Site::new();
    let offer = |update_enabled| v2::ServerCapabilities {
        cache_capabilities: Some(v2::CacheCapabilities {
            action_cache_update_capabilities: Some(v2::ActionCacheUpdateCapabilities {
                update_enabled,
            }),
            max_batch_total_size_bytes: 1 << 20,
            ..Default::default()
        }),
        ..Default::default()
    };
    *site.web.state.answer.lock().unwrap() = offer(true).encode_to_vec();
    let gate = site.gate_with("", "anonymous = ['cas:Read']");
    let client = gate.client().await;
    let offered: v2::ServerCapabilities = client.call(rpc::CAPABILITIES, WEB).await.decode();
    assert_eq!(offered, offer(false));

    // This request is larger than the amount that the gate reads of a call that it will refuse.
    let digest = v2::Digest {
        hash: rpc::HASH.into(),
        size_bytes: 4,
    };
    let large = v2::FindMissingBlobsRequest {
        instance_name: WEB.into(),
        blob_digests: vec![digest; 10_000],
        ..Default::default()
    };
    assert_eq!(
        client
            .send(rpc::FIND_MISSING, &large.encode_to_vec())
            .await
            .code,
        Code::Ok
    );
    for value in ["", "Bearer ", "Bearer x", "Basic eDp5"] {
        assert_eq!(
            client.with("authorization", value).read(WEB).await,
            Code::Unauthenticated
        );
    }
    // A tenant that allows no anonymous calls gives the same error as one that doesn't exist.
    let [closed, unknown] = [DATA, "spoke-none"].map(|name| client.call(rpc::READ, name));
    assert_eq!(closed.await.message, unknown.await.message);
}

#[tokio::test(flavor = "multi_thread")]
async fn both_kinds_of_explain_know_the_names() {
    let site = Site::new();
    let gate = site.gate_with("", &format!("{NAMES}\nanonymous = ['cas:Read']"));
    let explain = "reapi-gate explain --config gate.toml --rpc Read --instance main";
    snapshot!(site.sandbox.line(explain).run_with(""), @r"
    exit: 0
    --- stdout
    mode: enforce
    rpc: ByteStream.Read
    outcome: accept
    upstream: grpc://127.0.0.1:[PORT], instance `main`
    ");
    let rights = gate.get("/v1/token/explain?instance=main").await.1;
    assert_eq!(
        rights.matches(r#""outcome":"accept""#).count(),
        5,
        "{rights}"
    );
    for (tenant, outcome) in [(WEB, "accept"), (DATA, "reject")] {
        let asked = gate.request("GET", "/v1/token/explain?instance=main");
        let answer = asked
            .bearer_auth(site.token(tenant, &VERBS))
            .send()
            .await
            .unwrap();
        let rights: Value = answer.json().await.unwrap();
        let outcomes = rights["calls"]
            .as_array()
            .unwrap()
            .iter()
            .map(|call| &call["outcome"]);
        assert_eq!(
            json!([rights["iss"], Vec::from_iter(outcomes)]),
            json!([ISSUER, vec![outcome; 12]])
        );
    }
}
