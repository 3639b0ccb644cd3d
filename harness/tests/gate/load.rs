//! Many, idle and slow callers.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tonic::Code;

use crate::support::gate::{DATA, Gate, Site, VERBS, WEB, frame, payload, rpc};
use crate::support::{skip, wrapped};

/// Holds 200 connections, each with its own token, for `rounds` of calls and at least for `time`.
async fn soak(rounds: usize, time: Duration) {
    let site = Site::new();
    let gate = site.gate("workers = 2", "");
    let mut clients = Vec::new();
    for _ in 0..200 {
        let token = site.token(WEB, &VERBS);
        clients.push((
            payload(&token)["jti"].clone(),
            gate.client()
                .await
                .bearing(&token)
                .with("x-script", "quiet"),
        ));
    }
    let mix = [
        (rpc::GET_RESULT, WEB, Code::Ok),
        (rpc::WRITE, WEB, Code::Ok),
        (rpc::READ, WEB, Code::Ok),
        (rpc::READ, DATA, Code::PermissionDenied),
    ];
    let (started, mut memory) = (Instant::now(), Vec::new());
    while memory.len() < rounds || started.elapsed() < time {
        let mut calls = JoinSet::new();
        for (_, client) in clients.clone() {
            calls.spawn(async move {
                for (rpc, instance, code) in mix {
                    assert_eq!(client.call(rpc, instance).await.code, code);
                }
            });
        }
        calls.join_all().await;
        memory.push(gate.memory("VmRSS"));
    }

    let each = memory.len() * mix.len();
    assert!(
        gate.get("/metrics")
            .await
            .1
            .contains("reapi_gate_connections 201\n")
    );
    assert_eq!(gate.stop(), 200 * each);
    let mut rows = HashMap::new();
    for line in site.sandbox.read("audit.jsonl").lines() {
        *rows
            .entry(serde_json::from_str::<Value>(line).unwrap()["jti"].take())
            .or_insert(0) += 1;
    }
    assert!(clients.iter().all(|(jti, _)| rows[jti] == each));
    let (Some(warm), Some(last)) = (memory[memory.len() / 4], memory[memory.len() - 1]) else {
        return skip("/proc, to check memory").unwrap_or(());
    };
    eprintln!(
        "{} calls in {:.0?}; {warm} kB after a quarter of them, {last} kB at the end",
        200 * each,
        started.elapsed()
    );
    assert!(last < warm + 2048, "{memory:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_connections_get_one_row_for_each_call_in_flat_memory() {
    soak(20, Duration::ZERO).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute"]
async fn two_hundred_connections_for_a_minute() {
    soak(20, Duration::from_secs(60)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_that_never_read_or_never_finish_dont_hold_up_their_tenant() {
    let site = Site::new();
    let gate = site.gate("workers = 1", "");
    let (slow, mut stuck) = (site.client(&gate, WEB).await, Vec::new());
    // These are more calls than the upstream accepts on one connection.
    for (count, rpc, script) in [(30, rpc::READ, "flood"), (120, rpc::WRITE, "")] {
        for _ in 0..count {
            let mut call = slow.with("x-script", script).open(&rpc.path()).await;
            call.request
                .send_data(frame(&rpc.request(WEB)).into(), rpc == rpc::READ)
                .unwrap();
            stuck.push(call);
        }
    }
    site.web.wait_for_in_flight(150);
    *site.web.state.answer.lock().unwrap() = vec![1; 1 << 20];
    let client = site.client(&gate, WEB).await;
    for _ in 0..30 {
        assert_eq!(client.call(rpc::READ, WEB).await.messages[0].len(), 1 << 20);
    }
}

/// An ingress carries many tenants' calls on one connection.
#[tokio::test(flavor = "multi_thread")]
async fn writes_to_a_stuck_upstream_dont_hold_up_their_connection() {
    let site = Site::new();
    let gate = site.gate("", "");
    let (web, mut writes) = (site.client(&gate, WEB).await, JoinSet::new());
    for _ in 0..20 {
        let mut call = web.with("x-script", "deaf").open(&rpc::WRITE.path()).await;
        writes.spawn(async move {
            call.send(&rpc::WRITE.request(WEB)).await.unwrap();
            for _ in 0..32 {
                call.send(&rpc::write("", &[0; 1 << 16])).await.unwrap();
            }
            call.finish();
            call.outcome().await.code
        });
    }
    site.web.wait_for_in_flight(20);
    // Send more data than all of the stuck Writes together, which gives them time to fill their
    // flow-control windows.
    let data = web
        .bearing(&site.token(DATA, &VERBS))
        .with("x-script", "quiet");
    let blob = rpc::write(&rpc::upload_name(DATA), &vec![0; 1 << 20]);
    for _ in 0..40 {
        let sent = tokio::time::timeout(Duration::from_secs(120), data.send(rpc::WRITE, &blob));
        assert_eq!(sent.await.unwrap().code, Code::Ok);
    }
    site.web.release();
    assert_eq!(writes.join_all().await, [Code::Ok; 20]);
}

/// Opens connections that each stall at a different stage before making a call.
async fn loiter(gate: &Gate, count: usize) -> Vec<TcpStream> {
    let starts: [&[u8]; 4] = [
        b"",
        b"GET /healthz HTT",
        b"PRI * HTTP/2.0\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
    ];
    let mut streams = Vec::new();
    for start in starts.iter().cycle().take(count) {
        let mut stream = TcpStream::connect(gate.address).await.unwrap();
        stream.write_all(start).await.unwrap();
        streams.push(stream);
    }
    streams
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_make_room_at_the_limit_and_busy_ones_stay() {
    let site = Site::new();
    for (top, wrapper) in [
        ("max_connections = 20", &[][..]),
        (
            "workers = 1",
            &["sh", "-c", "ulimit -n 100; exec \"$@\"", "-"],
        ),
    ] {
        site.sandbox.write(
            "gate.toml",
            site.config(&format!("{top}\nidle_seconds = 3600"), ""),
        );
        let gate = Gate::spawn(
            &site.sandbox,
            wrapped(
                wrapper,
                &site.sandbox.line("reapi-gate serve --config gate.toml"),
            ),
        );
        let mut upload = site.client(&gate, WEB).await.open(&rpc::WRITE.path()).await;
        upload.send(&rpc::WRITE.request(WEB)).await.unwrap();
        site.web.wait_for_in_flight(1);
        let _idle = loiter(&gate, if wrapper.is_empty() { 100 } else { 400 }).await;
        // This tenant has no upstream connection yet, so the gate needs a descriptor for that too.
        assert_eq!(
            site.client(&gate, DATA).await.read(DATA).await,
            Code::Ok,
            "{top}: {}",
            gate.stderr()
        );
        upload.finish();
        assert_eq!(upload.outcome().await.code, Code::Ok);
        site.web.wait_for_in_flight(0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn silence_ends_a_connection_or_a_request_but_not_a_running_action() {
    let site = Site::new();
    let mut gate = site.gate("idle_seconds = 1", "");
    let client = site.client(&gate, WEB).await;
    let running = client.with("x-script", "hold");
    let running = tokio::spawn(async move { running.call(rpc::EXECUTE, WEB).await.code });
    assert_eq!(gate.verdict(), "accept");
    let idle = loiter(&gate, 4).await;

    let stalled = client.open(&rpc::GET_RESULT.path()).await.outcome().await;
    assert_eq!(
        (stalled.code, &*gate.verdict()),
        (Code::DeadlineExceeded, "reject stalled")
    );
    let stranger = client
        .bearing("x")
        .open(&rpc::GET_RESULT.path())
        .await
        .outcome()
        .await;
    assert_eq!(
        (stranger.code, &*gate.verdict()),
        (Code::Unauthenticated, "reject malformed_token")
    );
    for mut stream in idle {
        let _closed = tokio::time::timeout(
            Duration::from_secs(120),
            stream.read_to_end(&mut Vec::new()),
        )
        .await
        .unwrap();
    }
    site.web.release();
    assert_eq!(running.await.unwrap(), Code::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_connection_outlasts_thousands_of_refused_and_cancelled_calls() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    let mut bystander = client.open(&rpc::WRITE.path()).await;
    bystander.send(&rpc::WRITE.request(WEB)).await.unwrap();
    let churn = async || {
        for _ in 0..30 {
            let mut refused = client.open(&rpc::WRITE.path()).await;
            for message in [rpc::WRITE.request(DATA), rpc::write("", &[0; 30_000])] {
                let _ = refused.request.send_data(frame(&message).into(), false);
            }
            assert_eq!(refused.outcome().await.code, Code::PermissionDenied);
            let mut cancelled = client
                .with("x-script", "hold")
                .open(&rpc::READ.path())
                .await;
            cancelled
                .request
                .send_data(frame(&rpc::READ.request(WEB)).into(), true)
                .unwrap();
            cancelled.response.await.unwrap();
        }
    };
    futures_util::future::join_all((0..90).map(|_| churn())).await;
    bystander.finish();
    assert_eq!(bystander.outcome().await.code, Code::Ok);
    assert_eq!(gate.stop(), 1 + 2 * 30 * 90);
}
