//! The audit log: what stays out of it, and where its rows go when the file moves or fails.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use prost::Message;
use serde_json::{Value, json};
use tonic::Code;

use crate::support::Run;
use crate::support::gate::{
    Gate, KeyServer, Site, VERBS, WEB, claims, eventually, frame, http_reply, rpc, with,
};

#[tokio::test(flavor = "multi_thread")]
async fn text_from_a_caller_stays_text_on_one_line() {
    let site = Site::new();
    let mut gate = site.gate("", "");
    let text = "a\"}\n{\"outcome\":\"accept\"\r\u{1b}[2J\u{7f}\u{85}\u{2028}\u{202e}\\😀%0a";
    let token = site.key.sign(&with(
        claims(WEB, &VERBS),
        json!({"sub": text, "jti": text, "worker_image_digest": text}),
    ));
    let outcome = gate
        .client()
        .await
        .bearing(&token)
        .call(rpc::GET_RESULT, text)
        .await;
    assert!(
        outcome.code == Code::PermissionDenied && outcome.message.contains(text),
        "{outcome:?}"
    );
    let row = gate.row();
    assert_eq!(
        ["sub", "jti", "worker_image_digest", "instance_name"].map(|key| &row[key]),
        [text; 4]
    );
    assert!(
        site.sandbox
            .read("audit.jsonl")
            .trim_end()
            .bytes()
            .all(|byte| (b' '..=b'~').contains(&byte))
    );
    assert!(!gate.get("/metrics").await.1.contains("[2J"));
    assert_eq!(gate.stop(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_secret_reaches_stderr_a_row_or_a_metric() {
    let (mut site, server) = (Site::new(), KeyServer::start(None));
    site.sandbox.set("HALLPASS_LOG", "trace");
    site.keygen("key.pem");
    site.sandbox.write("bearer", "MARKED-bearer\n");
    server.reply(
        "/jwks?key=MARKED-query",
        http_reply("401 Unauthorized", "MARKED-bearer is not known"),
    );
    let tables = format!(
        "[[issuers]]\nissuer = 'remote'\njwks_url = '{}/jwks?key=MARKED-query'\nbearer_token_file = 'bearer'\n\
         [exchange]\nissuer = 'https://cache.example'\nsigning_key = 'key.pem'\n\
         [[exchange.developers]]\nissuer = 'https://tokens.example'\njwks_file = 'jwks.json'\nsubjects = ['builder']\ntenants = ['{WEB}']",
        server.url
    );
    let mut gate = site.gate("", &tables);
    let (client, token) = (gate.client().await, site.token(WEB, &VERBS));
    let minted = gate.exchange(&token, &[]).await.1["access_token"]
        .as_str()
        .unwrap()
        .to_owned();
    let expired = site.key.sign(&with(claims(WEB, &VERBS), json!({"exp": 1})));
    let mut said = String::new();
    for secret in [&token, &minted, &expired, "MARKED-opaque"] {
        for script in ["", "reset"] {
            said += &client
                .with("x-script", script)
                .bearing(secret)
                .call(rpc::READ, WEB)
                .await
                .message;
        }
        said += &gate
            .exchange(secret, &[("tenant", "spoke-none")])
            .await
            .1
            .to_string();
        said += &site
            .sandbox
            .line("reapi-gate explain --config gate.toml --rpc Read --instance spoke-web")
            .run_with(secret)
            .to_string();
    }
    // A token that was pasted into the wrong place.
    said += &client
        .bearing(&token)
        .call(rpc::GET_RESULT, &token)
        .await
        .message;
    said += &client.raw(&format!("/{token}"), frame(b"")).await.message;
    said += &gate
        .exchange(&token, &[("tenant", &token)])
        .await
        .1
        .to_string();
    said += &site
        .sandbox
        .line("reapi-gate check --probe --config gate.toml")
        .run()
        .to_string();
    let key = site.sandbox.read("key.pem");
    said += &site
        .sandbox
        .line("reapi-gate check --config key.pem")
        .run()
        .to_string();
    gate.wait_to_say("answered 401");
    (0..16).for_each(|_| drop(gate.row()));
    said.extend([
        gate.get("/metrics").await.1,
        gate.stderr(),
        site.sandbox.read("audit.jsonl"),
    ]);

    let signatures = [&token, &minted, &expired].map(|token| token.rsplit('.').next().unwrap());
    for secret in signatures
        .into_iter()
        .chain(["MARKED", key.lines().nth(1).unwrap()])
    {
        assert!(!said.contains(secret), "{secret} is in {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sighup_reopens_a_rotated_log_under_load_even_when_the_config_is_bad() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    for (moved, valid) in [("first", true), ("second", false)] {
        let client = client.clone();
        let traffic = tokio::spawn(async move {
            for _ in 0..200 {
                assert_eq!(client.read(WEB).await, Code::Ok);
            }
        });
        fs::rename(&gate.audit_path, site.sandbox.path(moved)).unwrap();
        assert_eq!(gate.reload(), valid);
        traffic.await.unwrap();
        site.sandbox.write("gate.toml", "listen = ");
    }
    assert_eq!(client.read(WEB).await, Code::Ok);
    assert_eq!(
        gate.audit_path.metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    let last = gate.stop();
    assert!(last > 0);
    assert_eq!(
        last + ["first", "second"]
            .map(|name| site.sandbox.read(name))
            .concat()
            .lines()
            .count(),
        401
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_row_of_a_result_names_the_action_that_a_backend_would_read_and_the_build() {
    let site = Site::new();
    let mut gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    let metadata = rpc::v2::RequestMetadata {
        action_id: "other".into(),
        tool_invocation_id: "build-12".into(),
        ..Default::default()
    }
    .encode_to_vec();
    let request = rpc::UPDATE_RESULT.request(WEB);
    // A second digest, with only a hash, merges into the first.
    let twice = [&request[..], b"\x12\x04\x0a\x02ab"].concat();
    for (header, message, id) in [
        (
            BASE64_STANDARD.encode(&metadata),
            &request,
            json!("build-12"),
        ),
        (
            BASE64_STANDARD_NO_PAD.encode(&metadata),
            &twice,
            json!("build-12"),
        ),
        ("not base64".to_owned(), &request, json!(null)),
    ] {
        let client = client.with(
            "build.bazel.remote.execution.v2.requestmetadata-bin",
            &header,
        );
        assert_eq!(
            client.send(rpc::UPDATE_RESULT, message).await.code,
            Code::Ok
        );
        let read = rpc::v2::UpdateActionResultRequest::decode(&message[..]).unwrap();
        let (digest, row) = (read.action_digest.unwrap(), gate.row());
        assert_eq!(
            json!([row["action_digest"], row["invocation_id"]]),
            json!([format!("{}/{}", digest.hash, digest.size_bytes), id])
        );
    }
    // The gate refuses a write whose action digest it can't read for the audit log.
    let hidden = [&request[..], b"\x12\x02\x1b\x1c"].concat();
    assert_eq!(
        client.send(rpc::UPDATE_RESULT, &hidden).await.code,
        Code::InvalidArgument
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_file_rows_go_to_stdout() {
    let site = Site::new();
    site.sandbox.write(
        "gate.toml",
        site.config("", "").replace("audit_log = 'audit.jsonl'", ""),
    );
    let mut command = site.sandbox.line("reapi-gate serve --config gate.toml");
    command.stdout(fs::File::create(site.sandbox.path("stdout")).unwrap());
    let mut gate = Gate::spawn(&site.sandbox, command);
    gate.audit_path = site.sandbox.path("stdout");
    gate.client().await.read(WEB).await;
    assert_eq!((&*gate.verdict(), gate.stop()), ("reject missing_token", 0));
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn on_a_full_disk_rows_wait_and_then_calls_are_refused() {
    let site = Site::new();
    let gate = Gate::start(
        &site.sandbox,
        &site.config("", "").replace("audit.jsonl", "/dev/full"),
    );
    let token = site.key.sign(&with(
        claims(WEB, &VERBS),
        json!({"sub": "x".repeat(10_000)}),
    ));
    let client = gate.client().await.bearing(&token);
    let mut accepted = 0;
    while client.read(WEB).await == Code::Ok {
        accepted += 1;
        assert!(accepted < 1000, "rows pile up without limit");
    }
    assert_eq!(
        gate.get("/readyz").await,
        (503, "the audit log can't be written\n".into())
    );
    assert_eq!(
        gate.stderr()
            .matches("can't write the audit log: no space left on device")
            .count(),
        1
    );

    site.sandbox.write("gate.toml", site.config("", ""));
    assert!(gate.reload());
    eventually("the gate is ready", async || {
        gate.get("/readyz").await.0 == 200
    })
    .await;
    assert_eq!(client.read(WEB).await, Code::Ok);
    assert_eq!(gate.stop(), accepted + 1);
    assert!(
        site.sandbox
            .read("audit.jsonl")
            .lines()
            .all(|line| serde_json::from_str::<Value>(line).is_ok())
    );
}
