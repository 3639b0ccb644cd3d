//! However many calls stall, and wherever, the gate stays within its stated memory.

use std::time::Duration;

use bytes::Bytes;
use tonic::Code;

use crate::support::gate::{Call, Client, DATA, Gate, Site, Upstream, WEB, eventually, frame, rpc};
use crate::support::skip;

const BUFFER_MIB: u64 = 64;
const CONNECTIONS: u64 = 8;

/// Opens 250 calls on each connection, sends `body` on each, and reads nothing.
async fn stall(site: &Site, script: &str, rpc: rpc::Rpc, body: Vec<u8>, ends: bool) {
    let gate = site.gate(&format!("workers = 2\nmax_buffer_mib = {BUFFER_MIB}"), "");
    let (body, mut calls) = (Bytes::from(body), Vec::new());
    for _ in 0..CONNECTIONS {
        let client = site.client(&gate, WEB).await.with("x-script", script);
        calls.extend(open(&client, 250, rpc, &body, ends).await);
    }
    let last = settled_above(&gate, (BUFFER_MIB << 20) / 4).await;
    assert!(last <= (BUFFER_MIB << 20) * 2 / 3, "{last}");

    *site.data.state.answer.lock().unwrap() = vec![1; 3 << 20];
    assert_large_calls_pass(&site.client(&gate, DATA).await, DATA).await;
    assert_within_bound(&gate, BUFFER_MIB);

    drop(calls);
    site.web.release();
    eventually("all memory is given back", async || {
        gate.metric("buffered_bytes").await == 0
    })
    .await;
    assert_large_calls_pass(&site.client(&gate, WEB).await, WEB).await;
}

async fn assert_large_calls_pass(client: &Client, tenant: &str) {
    let blob = rpc::write(&rpc::upload_name(tenant), &vec![2; 3 << 20]);
    assert_eq!(client.send(rpc::WRITE, &blob).await.code, Code::Ok);
}

async fn open(client: &Client, count: usize, rpc: rpc::Rpc, body: &Bytes, ends: bool) -> Vec<Call> {
    let mut calls = Vec::new();
    for _ in 0..count {
        let mut call = client.open(&rpc.path()).await;
        let _ = call.request.send_data(body.clone(), ends);
        calls.push(call);
    }
    calls
}

/// What the calls hold, once that is more than `least` and has stopped changing.
async fn settled_above(gate: &Gate, least: u64) -> u64 {
    let mut last = 0;
    eventually("the calls stall", async || {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let before = std::mem::replace(&mut last, gate.metric("buffered_bytes").await);
        last == before && last > least
    })
    .await;
    last
}

/// The manual's bound, which counts the test's own two connections.
fn assert_within_bound(gate: &Gate, buffer_mib: u64) {
    let Some(peak) = gate.memory("VmHWM") else {
        return skip("/proc, to check memory").unwrap_or(());
    };
    eprintln!("a peak of {} MiB with {buffer_mib} for calls", peak >> 10);
    assert!(
        peak >> 10 <= buffer_mib + 3 * (CONNECTIONS + 2) + 32,
        "{peak} kB"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn so_many_greedy_tenants_that_the_whole_budget_is_in_use() {
    let (site, upstreams) = (
        Site::new(),
        [(); CONNECTIONS as usize].map(|()| Upstream::start()),
    );
    let tenant = |upstream: &Upstream| format!("spoke-t{}", upstream.port());
    let tables = upstreams
        .each_ref()
        .map(|one| format!("[tenants.{}]\nupstream = '{}'\n", tenant(one), one.url()));
    let gate = site.gate("workers = 2\nmax_buffer_mib = 256", &tables.concat());
    let mut calls = Vec::new();
    for tenant in upstreams.iter().map(tenant) {
        let client = site.client(&gate, &tenant).await.with("x-script", "flood");
        let request = frame(&rpc::READ.request(&tenant)).into();
        calls.extend(open(&client, 60, rpc::READ, &request, true).await);
    }
    assert!(settled_above(&gate, 200 << 20).await <= 256 << 20);
    assert_eq!(site.client(&gate, WEB).await.read(WEB).await, Code::Ok);
    assert_within_bound(&gate, 256);
}

#[tokio::test(flavor = "multi_thread")]
async fn downloads_that_nobody_reads() {
    stall(
        &Site::new(),
        "flood",
        rpc::READ,
        frame(&rpc::READ.request(WEB)),
        true,
    )
    .await;
}

/// The gate's tasks have finished these calls, but the unread responses are still buffered in the
/// gate.
#[tokio::test(flavor = "multi_thread")]
async fn whole_answers_that_nobody_reads() {
    let site = Site::new();
    *site.web.state.answer.lock().unwrap() = vec![1; 150_000];
    stall(
        &site,
        "quiet",
        rpc::BATCH_READ,
        frame(&rpc::BATCH_READ.request(WEB)),
        true,
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn uploads_that_the_backend_doesnt_read() {
    let chunks = frame(&rpc::write("", &[0; 1 << 16])).repeat(8);
    let body = [frame(&rpc::WRITE.request(WEB)), chunks].concat();
    stall(&Site::new(), "deaf", rpc::WRITE, body, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_stop_halfway() {
    let mut body = frame(&vec![0; 8 << 20]);
    body.truncate(200_000);
    stall(&Site::new(), "half", rpc::BATCH_UPDATE, body, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_download_that_is_cut_ends_as_resource_exhausted() {
    let site = Site::new();
    let gate = site.gate("max_message_bytes = 65536\nmax_buffer_mib = 1", "");
    let client = site.client(&gate, WEB).await.with("x-script", "flood");
    let mut call = client.open(&rpc::READ.path()).await;
    call.request
        .send_data(frame(&rpc::READ.request(WEB)).into(), true)
        .unwrap();
    let reason = std::future::poll_fn(|cx| call.request.poll_reset(cx));
    let reason = tokio::time::timeout(Duration::from_secs(120), reason)
        .await
        .unwrap();
    let status = tonic::Status::from_error(Box::new(h2::Error::from(reason.unwrap())));
    assert_eq!(status.code(), Code::ResourceExhausted);
    assert_eq!(
        gate.metric(&format!("cut_calls_total{{tenant=\"{WEB}\"}}"))
            .await,
        1
    );
}
