//! Which token may make which call, in each mode.

use prost::Message;
use serde_json::json;
use tonic::Code;

use crate::support::Run;
use crate::support::gate::rpc::{self, v2};
use crate::support::gate::{Client, DATA, Gate, Site, VERBS, WEB, claims, with};

#[tokio::test(flavor = "multi_thread")]
async fn a_subject_map_replaces_the_tokens_own_tenant_and_scopes() {
    let site = Site::new();
    let mut gate = site.gate(
        "",
        "[[issuers.subjects]]\nsub = 'pod'\ntenant = 'spoke-web'\nscopes = ['cas:Read']",
    );
    let client = gate.client().await;
    let pod = |changes| {
        client.bearing(&site.key.sign(&with(
            with(claims(DATA, &VERBS), json!({"sub": "pod"})),
            changes,
        )))
    };
    for changes in [
        json!({}),
        json!({"tenant": null, "scopes": null}),
        json!({"tenant": "system", "scopes": ["system:*", 1]}),
    ] {
        let pod = pod(changes);
        assert_eq!(pod.read(WEB).await, Code::Ok);
        assert_eq!(gate.row()["tenant"], WEB);
        assert_eq!(pod.read(DATA).await, Code::PermissionDenied);
        assert_eq!(pod.call(rpc::WRITE, WEB).await.code, Code::PermissionDenied);
        assert_eq!(
            [gate.verdict(), gate.verdict()],
            ["reject tenant_mismatch", "reject missing_scope"]
        );
    }
    for sub in ["pod2", "Pod", "po"] {
        assert_eq!(
            pod(json!({"sub": sub})).read(DATA).await,
            Code::Unauthenticated
        );
        assert_eq!(gate.verdict(), "reject unknown_subject");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_attested_writer_updates_the_action_cache() {
    let site = Site::new();
    *site.web.state.answer.lock().unwrap() = capabilities(true, true).encode_to_vec();
    let lists = [
        "subjects = ['builder']",
        "worker_image_digests = ['sha256:good']",
        "git_refs = ['refs/heads/main']",
    ];
    let mut gate = site.gate("", &format!("[ac_writers]\n{}", lists.join("\n")));
    let client = gate.client().await;
    let attested = with(
        claims(WEB, &VERBS),
        json!({"worker_image_digest": "sha256:good", "git_ref": "refs/heads/main"}),
    );
    for (changes, claim) in [
        (json!({"sub": "other"}), "sub"),
        (
            json!({"worker_image_digest": "sha256:bad"}),
            "worker_image_digest",
        ),
        (json!({"worker_image_digest": null}), "worker_image_digest"),
        (json!({"git_ref": "refs/heads/main2"}), "git_ref"),
        (json!({"git_ref": null}), "git_ref"),
        (
            json!({"git_ref": null, "tenant": "system", "scopes": ["system:*"]}),
            "git_ref",
        ),
    ] {
        let writer = client.bearing(&site.key.sign(&with(attested.clone(), changes)));
        let outcome = writer.call(rpc::UPDATE_RESULT, WEB).await;
        assert_eq!(
            (outcome.code, gate.verdict()),
            (Code::PermissionDenied, "reject untrusted_writer".into())
        );
        assert!(
            outcome.message.contains(&format!("`{claim}`")),
            "{}",
            outcome.message
        );
        assert_eq!(writer.call(rpc::WRITE, WEB).await.code, Code::Ok);
        assert_eq!(offered(&writer).await, capabilities(false, true));
        assert_eq!([gate.verdict(), gate.verdict()], ["accept"; 2]);
    }
    assert_eq!(
        client
            .bearing(&site.key.sign(&attested))
            .call(rpc::UPDATE_RESULT, WEB)
            .await
            .code,
        Code::Ok
    );
    assert_eq!(gate.row()["worker_image_digest"], "sha256:good");

    // A list that is left out allows anything, and an empty one nothing.
    let plain = client.bearing(&site.token(WEB, &VERBS));
    for (list, code) in [
        (lists[0], Code::Ok),
        ("git_refs = []", Code::PermissionDenied),
    ] {
        site.sandbox.write(
            "gate.toml",
            site.config("", &format!("[ac_writers]\n{list}")),
        );
        assert!(gate.reload());
        assert_eq!(plain.call(rpc::UPDATE_RESULT, WEB).await.code, code);
    }
}

fn capabilities(update_enabled: bool, exec_enabled: bool) -> v2::ServerCapabilities {
    v2::ServerCapabilities {
        cache_capabilities: Some(v2::CacheCapabilities {
            digest_functions: vec![1],
            max_batch_total_size_bytes: 1 << 20,
            action_cache_update_capabilities: Some(v2::ActionCacheUpdateCapabilities {
                update_enabled,
            }),
            ..Default::default()
        }),
        execution_capabilities: Some(v2::ExecutionCapabilities {
            digest_function: 1,
            exec_enabled,
            ..Default::default()
        }),
        ..Default::default()
    }
}

async fn offered(client: &Client) -> v2::ServerCapabilities {
    client.call(rpc::CAPABILITIES, WEB).await.decode()
}

#[tokio::test(flavor = "multi_thread")]
async fn capabilities_follow_the_scopes_and_never_exceed_the_backends() {
    let site = Site::new();
    for (mode, backend, verbs, expected) in [
        ("enforce", true, &VERBS[..], (true, true)),
        ("enforce", true, &VERBS[..3], (false, false)),
        ("enforce", true, &VERBS[3..4], (true, false)),
        ("enforce", true, &VERBS[4..], (false, true)),
        ("enforce", false, &VERBS[..], (false, false)),
        ("warn", true, &VERBS[..1], (true, true)),
    ] {
        let gate = site.gate(&format!("mode = '{mode}'"), "");
        *site.web.state.answer.lock().unwrap() = capabilities(backend, backend).encode_to_vec();
        let client = gate.client().await.bearing(&site.token(WEB, verbs));
        assert_eq!(
            offered(&client).await,
            capabilities(expected.0, expected.1),
            "{mode} {verbs:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_mode_forwards_and_audits_what_it_should() {
    let site = Site::new();
    let (ok, denied) = (Code::Ok, Code::PermissionDenied);
    let unknown = (denied, "reject unknown_tenant");
    for (mode, expected) in [
        (
            "off",
            [(ok, "accept"), (ok, "accept"), unknown, unknown, unknown],
        ),
        (
            "warn",
            [
                (ok, "would_reject missing_token"),
                (ok, "would_reject tenant_mismatch"),
                unknown,
                unknown,
                unknown,
            ],
        ),
        (
            "enforce",
            [
                (Code::Unauthenticated, "reject missing_token"),
                (denied, "reject tenant_mismatch"),
                (Code::Unauthenticated, "reject missing_token"),
                unknown,
                unknown,
            ],
        ),
    ] {
        let mut gate = site.gate(&format!("mode = '{mode}'"), "");
        let client = gate.client().await;
        let of = |tenant| client.bearing(&site.token(tenant, &VERBS));
        let calls = [
            (client.clone(), WEB),
            (of(DATA), WEB),
            (client.clone(), "main"),
            (of("default"), ""),
            (of("spoke-gone"), "spoke-gone"),
        ];
        for ((client, instance), (code, verdict)) in calls.into_iter().zip(expected) {
            assert_eq!(
                (client.read(instance).await, &*gate.verdict()),
                (code, verdict),
                "{mode} on `{instance}`"
            );
            let forwarded = site.web.take_calls();
            assert_eq!(forwarded.len(), usize::from(code == ok));
            assert!(
                forwarded
                    .iter()
                    .all(|call| !call.metadata.contains_key("authorization"))
            );
        }
        std::fs::remove_file(&gate.audit_path).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn variables_override_the_mode_in_order() {
    let mut site = Site::new();
    for (name, value, code) in [
        ("AUTHZ_ENFORCEMENT_MODE", "warn", Code::Ok),
        ("GF_REAPI_AUTHZ_MODE", "enforce", Code::Unauthenticated),
    ] {
        site.sandbox.set(name, value);
        let in_file = if code == Code::Ok { "enforce" } else { "off" };
        let gate = Gate::start(
            &site.sandbox,
            &site.config(&format!("mode = '{in_file}'"), ""),
        );
        assert_eq!(gate.client().await.read(WEB).await, code);
    }
    site.sandbox.set("GF_REAPI_AUTHZ_MODE", "enforcing");
    assert_eq!(
        site.sandbox
            .line("reapi-gate serve --config gate.toml")
            .run()
            .error(),
        "reapi-gate: GF_REAPI_AUTHZ_MODE is `enforcing`; set it to off, warn or enforce"
    );
}
