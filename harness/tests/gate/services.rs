//! Execution, capabilities, build events and assets, beyond what the matrix says of them.

use std::time::Duration;

use prost::Message;
use serde_json::json;
use tonic::Code;

use crate::support::Run;
use crate::support::gate::rpc::v2;
use crate::support::gate::{
    Client, DATA, Gate, Site, Upstream, VERBS, WEB, claims, frame, rpc, with,
};

#[tokio::test(flavor = "multi_thread")]
async fn each_event_is_acknowledged_as_it_comes_however_long_the_build_is_silent() {
    let site = Site::new();
    let gate = site.gate_with(
        "idle_seconds = 2",
        &format!("bes_upstream = '{}'", site.web.url()),
    );
    let client = site.client(&gate, WEB).await.with("x-script", "echo");
    let mut call = client.open(&rpc::EVENT_STREAM.path()).await;
    let event = rpc::EVENT_STREAM.request("project");
    call.send(&event).await.unwrap();
    let mut answers = (&mut call.response).await.unwrap().into_body();
    assert_eq!(answers.data().await.unwrap().unwrap(), frame(&event));
    tokio::time::sleep(Duration::from_secs(3)).await;
    call.send(b"\x2a\x04last").await.unwrap();
    assert_eq!(
        answers.data().await.unwrap().unwrap(),
        frame(b"\x2a\x04last")
    );
    call.finish();
    while answers.data().await.is_some() {}
    assert_eq!(
        answers.trailers().await.unwrap().unwrap()["grpc-status"],
        "0"
    );
    assert_eq!(gate.stop(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn before_enforcement_events_without_a_token_find_their_tenant() {
    let (site, [web, data]) = (Site::new(), [(); 2].map(|()| Upstream::start()));
    for mode in ["warn", "off"] {
        let one = site.config_with(
            &format!("mode = '{mode}'"),
            &format!("bes_upstream = '{}'", web.url()),
        );
        let table = format!("[tenants.{DATA}]");
        let two = one.replace(&table, &format!("{table}\nbes_upstream = '{}'", data.url()));
        for (config, project, code, calls) in [
            (&one, "", Code::Ok, [1, 0]),
            (&one, "any-project", Code::Ok, [1, 0]),
            (&one, DATA, Code::Unimplemented, [0, 0]),
            (&two, DATA, Code::Ok, [0, 1]),
            (&two, "", Code::PermissionDenied, [0, 0]),
        ] {
            let gate = Gate::start(&site.sandbox, config);
            let outcome = gate.client().await.call(rpc::LIFECYCLE, project).await;
            let seen = [&web, &data].map(|upstream| upstream.take_calls().len());
            assert_eq!((outcome.code, seen), (code, calls), "{mode} `{project}`");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_an_upstream_the_answer_names_the_key_to_set() {
    let site = Site::new();
    let gate = site.gate("", "");
    for client in [gate.client().await, site.client(&gate, WEB).await] {
        for (rpc, key) in [
            (rpc::EVENT_STREAM, "`bes_upstream`"),
            (rpc::FETCH_BLOB, "`asset_upstream`"),
        ] {
            let outcome = client.call(rpc, WEB).await;
            assert!(
                outcome.code == Code::Unimplemented && outcome.message.contains(key),
                "{outcome:?}"
            );
        }
    }
    assert!(site.web.take_calls().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_attested_writer_pushes_an_asset() {
    let site = Site::new();
    let keys = format!("asset_upstream = '{}'", site.web.url());
    let gate = site.gate_with("ac_writers.subjects = ['builder']", &keys);
    for (sub, code) in [("builder", Code::Ok), ("other", Code::PermissionDenied)] {
        let token = site
            .key
            .sign(&with(claims(WEB, &VERBS), json!({"sub": sub})));
        assert_eq!(
            gate.client()
                .await
                .bearing(&token)
                .call(rpc::PUSH_BLOB, WEB)
                .await
                .code,
            code
        );
    }
}

fn capabilities(max_batch: i64, execution: Option<i32>) -> v2::ServerCapabilities {
    v2::ServerCapabilities {
        cache_capabilities: Some(v2::CacheCapabilities {
            max_batch_total_size_bytes: max_batch,
            ..Default::default()
        }),
        execution_capabilities: execution.map(|digest_function| v2::ExecutionCapabilities {
            digest_function,
            exec_enabled: digest_function != 0,
            ..Default::default()
        }),
        ..Default::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gate_states_its_own_batch_limit_when_the_backend_has_none() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    for (stated, expected) in [(0, 3 << 20), (-1, 3 << 20), (8 << 20, 8 << 20)] {
        *site.web.state.answer.lock().unwrap() = capabilities(stated, None).encode_to_vec();
        let offered: v2::ServerCapabilities = client.call(rpc::CAPABILITIES, WEB).await.decode();
        assert_eq!(offered, capabilities(expected, None));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_executor_at_another_address_gets_execution_and_states_its_own_capabilities() {
    let (site, executor) = (Site::new(), Upstream::start());
    let gate = site.gate_with("", &format!("execution_upstream = '{}'", executor.url()));
    let client = site.client(&gate, WEB).await;
    let operation: rpc::Operation = client.call(rpc::EXECUTE, WEB).await.decode();
    assert_eq!(client.call(rpc::WAIT, &operation.name).await.code, Code::Ok);
    assert_eq!(client.call(rpc::GET_RESULT, WEB).await.code, Code::Ok);
    let paths = |upstream: &Upstream| {
        Vec::from_iter(upstream.take_calls().into_iter().map(|seen| seen.path))
    };
    assert_eq!(paths(&executor), [rpc::EXECUTE.path(), rpc::WAIT.path()]);
    assert_eq!(paths(&site.web), [rpc::GET_RESULT.path()]);

    *site.web.state.answer.lock().unwrap() = capabilities(1000, None).encode_to_vec();
    *executor.state.answer.lock().unwrap() = capabilities(5, Some(9)).encode_to_vec();
    let offered = async |client: &Client| {
        client
            .call(rpc::CAPABILITIES, WEB)
            .await
            .decode::<v2::ServerCapabilities>()
    };
    assert_eq!(offered(&client).await, capabilities(1000, Some(9)));
    let reader = client.bearing(&site.token(WEB, &["cas:Read"]));
    assert_eq!(offered(&reader).await, capabilities(1000, None));

    executor.set_down(true);
    assert_eq!(offered(&client).await, capabilities(1000, Some(0)));
    gate.wait_to_say("the execution_upstream of spoke-web");
    assert_eq!(client.call(rpc::EXECUTE, WEB).await.code, Code::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_tenants_dont_share_an_executor_unless_it_isolates_them() {
    let site = Site::new();
    let config = site.config_with("", &format!("execution_upstream = '{}'", site.data.url()));
    site.sandbox.write("gate.toml", config);
    let ran = site
        .sandbox
        .line("reapi-gate check --config gate.toml")
        .run();
    assert!(
        ran.code == Some(1) && ran.stderr.contains("may serve one's data to the other"),
        "{ran}"
    );
}
