//! `keygen`, `explain`, and `check --probe` where no real backend is needed.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::gate::{Gate, Site, VERBS, WEB, claims, with};
use crate::support::{Run, Sandbox, closed_port, snapshot};

#[test]
fn keygen_writes_a_private_file_and_never_replaces_one() {
    let sandbox = Sandbox::empty();
    let keygen = |name| {
        sandbox
            .line(&format!("reapi-gate keygen --output {name}"))
            .run()
    };
    snapshot!(keygen("a.pem"), @"exit: 0");
    keygen("b.pem").success();
    let key = sandbox.read("a.pem");
    assert_eq!(
        sandbox
            .path("a.pem")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    assert_eq!(
        rcgen::KeyPair::from_pem(&key).unwrap().algorithm(),
        &rcgen::PKCS_ECDSA_P256_SHA256
    );
    assert_ne!(key, sandbox.read("b.pem"));
    snapshot!(keygen("a.pem").error(), @r"reapi-gate: a.pem already exists; choose another name, since tokens may depend on that key");
    snapshot!(keygen("gone/a.pem").error(), @r"reapi-gate: can't write gone/a.pem: no such file or directory; check the folder, its permissions and the free space");
    assert_eq!(key, sandbox.read("a.pem"));
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_gives_the_verdict_and_its_reason_without_calling_anything() {
    let mut site = Site::new();
    site.sandbox.write("gate.toml", site.config("", ""));
    let explain = |sandbox: &Sandbox, rpc, token: &str| {
        sandbox
            .line(&format!(
                "reapi-gate explain --config gate.toml --rpc {rpc} --instance {WEB}"
            ))
            .run_with(token)
    };
    let reader = site.token(WEB, &VERBS[..1]);
    snapshot!(explain(&site.sandbox, "/google.bytestream.ByteStream/Read", &reader), @r"
    exit: 0
    --- stdout
    mode: enforce
    rpc: ByteStream.Read
    iss: https://tokens.example
    sub: builder
    tenant: spoke-web
    scopes: cas:Read tenant:spoke-web
    outcome: accept
    upstream: grpc://127.0.0.1:[PORT], instance `spoke-web`
    ");
    snapshot!(explain(&site.sandbox, "Write", &format!("Bearer {reader}\n")), @r"
    exit: 1
    --- stdout
    mode: enforce
    rpc: ByteStream.Write
    iss: https://tokens.example
    sub: builder
    tenant: spoke-web
    scopes: cas:Read tenant:spoke-web
    outcome: reject
    reject_reason: missing_scope
    status: PERMISSION_DENIED
    --- stderr
    reapi-gate: missing scope `cas:Write tenant:spoke-web`; use a token that has it
    ");
    let foreign = site
        .key
        .sign(&with(claims(WEB, &VERBS), json!({"aud": "other"})));
    snapshot!(explain(&site.sandbox, "Execute", &foreign), @r"
    exit: 1
    --- stdout
    mode: enforce
    rpc: Execute
    outcome: reject
    reject_reason: wrong_audience
    status: UNAUTHENTICATED
    --- stderr
    reapi-gate: the token's `aud` lacks `gf-reapi-cell.gf-rbe.svc`; request it for that audience
    ");
    snapshot!(explain(&site.sandbox, "SplitBlob", &reader).error(), @r"reapi-gate: the gate answers `SplitBlob` with UNIMPLEMENTED; use one of FindMissingBlobs, BatchReadBlobs, GetTree, ByteStream.Read, BatchUpdateBlobs, ByteStream.Write, QueryWriteStatus, GetActionResult, UpdateActionResult, Execute, WaitExecution, GetCapabilities, FetchBlob, FetchDirectory, PushBlob, PushDirectory, PublishLifecycleEvent, PublishBuildToolEventStream");
    snapshot!(explain(&site.sandbox, "Read", &"x".repeat(2 << 20)).error(), @r"reapi-gate: stdin is larger than 1 MiB; check that it is the right input");
    site.sandbox.set("GF_REAPI_AUTHZ_MODE", "warn");
    snapshot!(explain(&site.sandbox, "GetTree", ""), @r"
    exit: 1
    --- stdout
    mode: warn
    rpc: GetTree
    outcome: would_reject
    reject_reason: missing_token
    status: UNAUTHENTICATED
    upstream: grpc://127.0.0.1:[PORT], instance `spoke-web`
    --- stderr
    reapi-gate: there is no token on stdin; use another token
    ");
    assert!(site.web.take_calls().is_empty() && !site.sandbox.path("audit.jsonl").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_probe_that_cant_finish_is_no_pass() {
    let site = Site::new();
    let refusing = Gate::start(&site.sandbox, &site.config("", ""));
    // This one says that every blob is missing.
    *site.data.state.answer.lock().unwrap() = b"\x12\x00".to_vec();
    let errors = [
        format!("grpc://{}", closed_port()),
        format!("grpc://{}", refusing.address),
        site.data.url(),
    ]
    .map(|upstream| {
        site.sandbox.write(
            "probe.toml",
            site.config("", "").replace(&site.data.url(), &upstream),
        );
        let error = site
            .sandbox
            .line("reapi-gate check --probe --config probe.toml")
            .run()
            .stderr;
        // The number of a system error differs between systems.
        error.replace(&format!(" (os error {})", nix::libc::ECONNREFUSED), "")
    });
    snapshot!(errors.concat(), @r"
    reapi-gate: can't probe grpc://127.0.0.1:[PORT], the upstream of spoke-data: Connection refused; check `upstream` and `upstream_instance`, and that it runs
    reapi-gate: can't probe grpc://127.0.0.1:[PORT], the upstream of spoke-data: it answered gRPC status 16 (the call has no token; set Bazel's --credential_helper); check `upstream`, and give its credentials in `upstream_headers`
    reapi-gate: can't probe grpc://127.0.0.1:[PORT], the upstream of spoke-data: it doesn't keep a SHA-256 blob that was written to it; check `upstream` and `upstream_instance`, and that it runs
    ");
}
