//! Build events and assets, beyond what the matrix says of them.

use std::time::Duration;

use serde_json::json;
use tonic::Code;

use crate::support::gate::{DATA, Gate, Site, Upstream, VERBS, WEB, claims, frame, rpc, with};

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
