//! Limits for a tenant and for a peer. No test depends on speed, since rate limits only allow more
//! calls on a slow machine.

use std::time::Instant;

use prost::Message;
use tonic::Code;

use crate::support::gate::rpc::{self, upload_name, v2, write};
use crate::support::gate::{Client, DATA, Site, VERBS, WEB, eventually};
use crate::support::skip;

/// Calls until the answer is RESOURCE_EXHAUSTED, and says how many got `usual` before.
async fn until_limited(client: &Client, instance: &str, usual: Code) -> u64 {
    for count in 0..5000 {
        match client.read(instance).await {
            Code::ResourceExhausted => return count,
            code => assert_eq!(code, usual),
        }
    }
    panic!("no call was limited");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_past_its_rate_is_refused_for_a_while_and_no_other_is() {
    let site = Site::new();
    let mut gate = site.gate_with("workers = 2", "limits.calls_per_second = 5");
    let (clients, started) = (
        [site.client(&gate, WEB).await, site.client(&gate, WEB).await],
        Instant::now(),
    );
    let mut accepted = 0;
    for client in &clients {
        accepted += until_limited(client, WEB, Code::Ok).await;
    }
    assert!(
        (5..=5 + started.elapsed().as_millis() as u64 / 200).contains(&accepted),
        "{accepted}"
    );
    assert_eq!(site.web.take_calls().len() as u64, accepted);
    let verdicts: Vec<_> = (0..accepted + 2).map(|_| gate.verdict()).collect();
    assert_eq!(
        verdicts
            .iter()
            .filter(|verdict| *verdict == "reject rate_limited")
            .count(),
        2
    );

    let data = site.client(&gate, DATA).await;
    for _ in 0..50 {
        assert_eq!(data.read(DATA).await, Code::Ok);
    }
    eventually("the tenant may call again", async || {
        clients[0].read(WEB).await == Code::Ok
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_refusals_of_a_flood_are_held_back() {
    let site = Site::new();
    let gate = site.gate_with("", "limits.calls_per_second = 1");
    let (client, started) = (site.client(&gate, WEB).await, Instant::now());
    let flood = async || {
        for _ in 0..10 {
            client.read(WEB).await;
        }
    };
    futures_util::future::join_all((0..200).map(|_| flood())).await;
    assert!(
        started.elapsed().as_millis() > 1800,
        "2,000 refusals left faster than 1,000 a second"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_in_flight_count_across_connections_and_a_reload() {
    let site = Site::new();
    let mut gate = site.gate_with("workers = 2", "limits.calls_in_flight = 2");
    let mut held = Vec::new();
    for _ in 0..2 {
        let mut call = site.client(&gate, WEB).await.open(&rpc::WRITE.path()).await;
        call.send(&rpc::WRITE.request(WEB)).await.unwrap();
        held.push(call);
    }
    site.web.wait_for_in_flight(2);
    assert!(gate.reload());
    let client = site.client(&gate, WEB).await;
    assert_eq!(
        (client.read(WEB).await, &*gate.verdict()),
        (Code::ResourceExhausted, "reject too_many_calls")
    );
    assert_eq!(site.client(&gate, DATA).await.read(DATA).await, Code::Ok);
    held.pop();
    eventually("a cancelled call makes room", async || {
        client.read(WEB).await == Code::Ok
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn anonymous_callers_leave_half_of_each_limit_to_those_with_tokens() {
    let site = Site::new();
    let open = |limit| site.gate_with("", &format!("anonymous = ['cas:Read']\nlimits.{limit}"));
    let gate = open("calls_in_flight = 2");
    let stranger = gate.client().await;
    let flooded = stranger.with("x-script", "flood");
    let mut held = flooded.open(&rpc::READ.path()).await;
    held.send(&rpc::READ.request(WEB)).await.unwrap();
    held.finish();
    let _unread = (&mut held.response).await.unwrap();
    assert_eq!(stranger.read(WEB).await, Code::ResourceExhausted);
    assert_eq!(site.client(&gate, WEB).await.read(WEB).await, Code::Ok);

    let gate = open("calls_per_second = 4");
    let (stranger, own) = (gate.client().await, site.client(&gate, WEB).await);
    assert!(until_limited(&stranger, WEB, Code::Ok).await >= 2);
    assert_eq!([own.read(WEB).await, own.read(WEB).await], [Code::Ok; 2]);
}

fn batch(declared: i64, sent: usize) -> Vec<u8> {
    let blob = |size_bytes, sent| v2::batch_update_blobs_request::Request {
        digest: Some(v2::Digest {
            hash: rpc::HASH.into(),
            size_bytes,
        }),
        data: vec![1; sent],
        compressor: 0,
    };
    v2::BatchUpdateBlobsRequest {
        instance_name: WEB.into(),
        requests: vec![blob(1, 1), blob(declared, sent), blob(1, 1)],
        digest_function: 0,
    }
    .encode_to_vec()
}

/// A Write of a blob that is said to have `declared` bytes, in `chunks` of 50,000.
async fn upload(client: &Client, declared: usize, chunks: usize) -> Code {
    let name = format!("{}{declared}", upload_name(WEB).trim_end_matches('4'));
    let mut call = client.open(&rpc::WRITE.path()).await;
    for chunk in 0..chunks {
        call.send(&write(
            if chunk % 3 == 0 { &name } else { "" },
            &[1; 50_000],
        ))
        .await;
    }
    let _ = call.request.send_data(Default::default(), true);
    call.outcome().await.code
}

#[tokio::test(flavor = "multi_thread")]
async fn uploads_share_a_rate_and_are_slowed_not_refused() {
    let site = Site::new();
    let gate = site.gate_with("", "limits.upload_mib_per_second = 2");
    let (client, started) = (site.client(&gate, WEB).await, Instant::now());
    let blobs = batch(1_000_000, 1_000_000);
    let (first, second, third) = tokio::join!(
        upload(&client, 1_000_000, 20),
        upload(&client, 1_000_000, 20),
        client.send(rpc::BATCH_UPDATE, &blobs)
    );
    assert_eq!([first, second, third.code], [Code::Ok; 3]);
    assert!(
        started.elapsed().as_millis() > 1300,
        "3 MB passed faster than 2 MiB a second"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_blob_past_the_limit_is_refused_whatever_size_it_declares() {
    let site = Site::new();
    let gate = site.gate_with("", "limits.max_blob_bytes = 200000");
    let client = site.client(&gate, WEB).await;
    for (declared, sent, code) in [
        (200_000, 200_000, Code::Ok),
        (200_001, 50_000, Code::ResourceExhausted),
        (4, 250_000, Code::ResourceExhausted),
    ] {
        assert_eq!(upload(&client, declared, sent / 50_000).await, code);
        assert_eq!(
            client
                .send(rpc::BATCH_UPDATE, &batch(declared as i64, sent))
                .await
                .code,
            code
        );
    }
    assert_eq!(
        site.web
            .take_calls()
            .iter()
            .filter(|call| call.complete)
            .count(),
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_without_a_valid_token_is_limited_and_cant_fill_the_log() {
    let site = Site::new();
    let limits = "peer_limits = { calls_per_second = 2, anonymous_calls_per_second = 4 }";
    let gate = site.gate_with(limits, "anonymous = ['cas:Read']");
    let (client, started) = (gate.client().await, Instant::now());
    assert!(until_limited(&client.bearing("x"), WEB, Code::Unauthenticated).await >= 10);
    assert!(until_limited(&client, WEB, Code::Ok).await >= 20);
    let explain = async || {
        gate.request("GET", "/v1/token/explain")
            .send()
            .await
            .unwrap()
            .status()
    };
    eventually("asking for rights is limited too", async || {
        explain().await == 429
    })
    .await;
    for _ in 0..300 {
        client.bearing("x").read(WEB).await;
    }

    // A load balancer is one peer, so its callers with tokens must not suffer.
    assert_eq!(
        client.bearing(&site.token(WEB, &VERBS)).read(WEB).await,
        Code::Ok
    );
    match gate.client_from([127, 0, 0, 2]).await {
        Some(other) => assert_eq!(other.bearing("x").read(WEB).await, Code::Unauthenticated),
        None => skip("a second loopback address").unwrap_or(()),
    }
    let series = r#"requests_total{rpc="FindMissingBlobs",tenant="",outcome="reject",reason="peer_limited"}"#;
    assert!(gate.metric(series).await > 100);
    gate.stop();
    let rows = site
        .sandbox
        .read("audit.jsonl")
        .matches("peer_limited")
        .count() as u64;
    assert!(
        (1..=1 + started.elapsed().as_secs()).contains(&rows),
        "{rows}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn before_enforcement_calls_without_a_token_are_the_traffic_and_pass() {
    let site = Site::new();
    for mode in ["warn", "off"] {
        let limits = "peer_limits = { calls_per_second = 1, anonymous_calls_per_second = 1 }";
        let gate = site.gate(&format!("mode = '{mode}'\n{limits}"), "");
        let client = gate.client().await;
        for _ in 0..30 {
            assert_eq!(client.read(WEB).await, Code::Ok);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peers_exchanges_are_limited_with_a_time_to_come_back() {
    let site = Site::new();
    site.keygen("key.pem");
    let gate = site.gate(
        "peer_limits.exchanges_per_second = 1",
        "[exchange]\nissuer = 'https://cache.example'\nsigning_key = 'key.pem'",
    );
    for _ in 0..5 {
        assert_eq!(gate.exchange("x", &[]).await.0, 400);
    }
    eventually("an exchange is limited", async || {
        let response = gate
            .request("POST", "/v1/token/exchange")
            .send()
            .await
            .unwrap();
        response.status() == 429
            && response.headers()["retry-after"] == "1"
            && response
                .text()
                .await
                .unwrap()
                .contains("peer_limits.exchanges_per_second")
    })
    .await;
}
