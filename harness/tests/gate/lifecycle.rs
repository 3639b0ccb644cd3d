//! Health, metrics, reload and drain, and the library that embeds the gate.

use std::net::TcpListener;
use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::net::{TcpSocket, TcpStream};
use tonic::Code;

use crate::support::gate::{Client, DATA, Site, VERBS, WEB, eventually, frame, rpc};
use crate::support::{Run, closed_port};

#[tokio::test(flavor = "multi_thread")]
async fn one_port_serves_health_and_metrics_over_both_http_versions() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    assert_eq!(
        [
            client.read(WEB).await,
            client.read(WEB).await,
            client.read("made-up").await
        ],
        [Code::Ok, Code::Ok, Code::PermissionDenied]
    );
    for (path, status) in [
        ("/healthz", 200),
        ("/readyz", 200),
        ("/", 404),
        ("/.well-known/jwks.json", 404),
        ("/v1/token/exchange", 404),
    ] {
        assert_eq!(gate.get(path).await.0, status, "{path}");
    }
    let metrics = gate.get("/metrics").await.1;
    for line in [
        r#"reapi_gate_requests_total{rpc="FindMissingBlobs",tenant="spoke-web",outcome="accept",reason=""} 2"#,
        r#"reapi_gate_requests_total{rpc="FindMissingBlobs",tenant="",outcome="reject",reason="tenant_mismatch"} 1"#,
        r#"reapi_gate_call_duration_seconds_count{rpc="FindMissingBlobs"} 2"#,
        r#"reapi_gate_issuer_keys{issuer="https://tokens.example"} 1"#,
        r#"reapi_gate_mode{mode="enforce"} 1"#,
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "{line} is not in {metrics}"
        );
    }

    let (mut sender, connection) =
        h2::client::handshake(TcpStream::connect(gate.address).await.unwrap())
            .await
            .unwrap();
    tokio::spawn(connection);
    let (response, _) = sender
        .send_request(
            http::Request::get("http://localhost/healthz")
                .body(())
                .unwrap(),
            true,
        )
        .unwrap();
    assert_eq!(
        response
            .await
            .unwrap()
            .into_body()
            .data()
            .await
            .unwrap()
            .unwrap(),
        "ok\n"
    );
    assert_eq!(gate.stop(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn hits_bytes_and_statuses_are_counted_by_tenant_across_a_reload() {
    let site = Site::new();
    let gate = site.gate("", "");
    let client = site.client(&gate, WEB).await;
    *site.web.state.answer.lock().unwrap() = vec![0; 100_000];
    for refusal in [None, None, Some(Code::NotFound), Some(Code::Internal)] {
        *site.web.state.refusal.lock().unwrap() = refusal;
        client.call(rpc::GET_RESULT, WEB).await;
        assert!(gate.reload());
    }
    *site.web.state.refusal.lock().unwrap() = Some(Code::NotFound);
    let mut upload = client.open(&rpc::WRITE.path()).await;
    let messages = [rpc::WRITE.request(WEB), rpc::write("", &[0; 70_000])];
    for message in &messages {
        upload.send(message).await.unwrap();
    }
    upload.finish();
    upload.outcome().await;
    let sent = 4 * frame(&rpc::GET_RESULT.request(WEB)).len() + messages.concat().len() + 10;

    let in_flight = format!("calls_in_flight{{tenant=\"{WEB}\"}}");
    eventually("the calls end", async || gate.metric(&in_flight).await == 0).await;
    for (name, label, count) in [
        ("action_cache_lookups", r#"result="hit""#, 2),
        ("action_cache_lookups", r#"result="miss""#, 1),
        ("upstream_responses", r#"code="OK""#, 2),
        ("upstream_responses", r#"code="NOT_FOUND""#, 2),
        ("upstream_responses", r#"code="INTERNAL""#, 1),
        ("transferred_bytes", r#"direction="upload""#, sent as u64),
        ("transferred_bytes", r#"direction="download""#, 200_010),
    ] {
        for (tenant, count) in [(WEB, count), (DATA, 0)] {
            let series = format!("{name}_total{{tenant=\"{tenant}\",{label}}}");
            assert_eq!(gate.metric(&series).await, count, "{series}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_applies_to_new_calls_and_a_bad_one_changes_nothing() {
    let site = Site::new();
    let gate = site.gate("", "");
    let (web, data) = (
        site.client(&gate, WEB).await,
        site.client(&gate, DATA).await,
    );
    let running = data.with("x-script", "hold");
    let running = tokio::spawn(async move { running.call(rpc::EXECUTE, DATA).await.code });
    site.data.wait_for_in_flight(1);

    let without_data = site.config("", "").replace(DATA, "spoke-other");
    for bad in [
        without_data.replace("upstream", "upstraem"),
        without_data.replace("jwks.json", "gone.json"),
        without_data.replace("audit.jsonl", "gone/audit"),
        // Plain HTTP to an address that doesn't count as loopback.
        without_data.replace(
            "jwks_file = 'jwks.json'",
            &format!("jwks_url = 'http://0.0.0.0:{}'", closed_port().port()),
        ),
    ] {
        site.sandbox.write("gate.toml", bad);
        assert!(!gate.reload());
        assert_eq!(data.read(DATA).await, Code::Ok);
    }
    site.sandbox.write("gate.toml", &without_data);
    assert!(gate.reload());
    assert_eq!(
        (web.read(WEB).await, data.read(DATA).await),
        (Code::Ok, Code::PermissionDenied)
    );
    site.data.release();
    assert_eq!(running.await.unwrap(), Code::Ok);

    // A token in the gate's cache of verified tokens is checked again after the reload.
    site.sandbox
        .write("gate.toml", site.config("audience = 'other'", ""));
    assert!(gate.reload());
    assert_eq!(web.read(WEB).await, Code::Unauthenticated);
    assert!(
        gate.get("/metrics")
            .await
            .1
            .contains("reapi_gate_reloads_total{result=\"failed\"} 4\n")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_lets_calls_finish_and_takes_no_new_ones() {
    let site = Site::new();
    let mut gate = site.gate("drain_seconds = 3600", "");
    let _silent = TcpStream::connect(gate.address).await.unwrap();
    let (_idle, client) = (gate.client().await, site.client(&gate, WEB).await);
    let mut upload = client.open(&rpc::WRITE.path()).await;
    upload.send(&rpc::WRITE.request(WEB)).await.unwrap();
    site.web.wait_for_in_flight(1);

    gate.process.signal(Signal::SIGTERM);
    eventually("the connection takes no more calls", async || {
        client.try_open("/x").await.is_err()
    })
    .await;
    eventually("the port closes", async || {
        TcpStream::connect(gate.address).await.is_err()
    })
    .await;
    upload.send(&rpc::write("", b"more")).await.unwrap();
    upload.finish();
    assert_eq!(upload.outcome().await.code, Code::Ok);
    assert!(gate.process.wait().success());
    assert_eq!(
        site.sandbox
            .read("audit.jsonl")
            .matches(r#""outcome":"accept""#)
            .count(),
        1
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_waits_for_a_reply_that_is_still_on_a_slow_link() {
    let site = Site::new();
    let mut gate = site.gate("drain_seconds = 3600", "");
    *site.web.state.answer.lock().unwrap() = vec![1; 60_000];
    // Simulate a slow link. Most of the reply stays at the gate until the test starts copying it to
    // the caller.
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(2048).unwrap();
    let (mut from_gate, mut to_gate) = socket.connect(gate.address).await.unwrap().into_split();
    let (near, far) = tokio::io::duplex(1024);
    let (mut from_caller, mut to_caller) = tokio::io::split(far);
    tokio::spawn(async move { tokio::io::copy(&mut from_caller, &mut to_gate).await });
    let client = Client::over(near).await.bearing(&site.token(WEB, &VERBS));
    let read = tokio::spawn(async move { client.call(rpc::READ, WEB).await });
    site.web.only_call();

    gate.process.signal(Signal::SIGTERM);
    // Wait longer than the grace period of a connection that has nothing left to send.
    tokio::time::sleep(Duration::from_secs(2)).await;
    tokio::spawn(async move { tokio::io::copy(&mut from_gate, &mut to_caller).await });
    let read = tokio::time::timeout(Duration::from_secs(120), read);
    let outcome = read.await.expect("the reply never came").unwrap();
    assert_eq!(
        (outcome.code, outcome.messages[0].len()),
        (Code::Ok, 60_000)
    );
    assert!(gate.process.wait().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_outlasts_the_drain_is_cut_but_keeps_its_row() {
    let site = Site::new();
    let gate = site.gate("drain_seconds = 1", "");
    let client = site.client(&gate, WEB).await;
    let (_undecided, mut upload) = (
        client.open(&rpc::READ.path()).await,
        client.open(&rpc::WRITE.path()).await,
    );
    upload.send(&rpc::WRITE.request(WEB)).await.unwrap();
    site.web.wait_for_in_flight(1);
    assert_eq!(gate.stop(), 2);
    assert!(
        site.sandbox
            .read("audit.jsonl")
            .contains(r#""reject_reason":"abandoned""#)
    );
    assert!(!site.web.only_call().complete);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_port_in_use_is_one_line() {
    let (site, taken) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    site.sandbox.write(
        "gate.toml",
        site.config("", "")
            .replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string()),
    );
    let error = site
        .sandbox
        .line("reapi-gate serve --config gate.toml")
        .run()
        .error();
    assert!(
        error.contains("can't listen on 127.0.0.1:") && error.ends_with("stop what has the port"),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_starts_reloads_and_ends_inside_a_runtime() {
    let site = Site::new();
    let path = site.sandbox.write("gate.toml", site.config("", ""));
    let gate = reapi_gate::Gate::start(
        &site.sandbox.context(),
        &path,
        TcpListener::bind("127.0.0.1:0").unwrap(),
    )
    .unwrap();
    let client = Client::over(TcpStream::connect(gate.address()).await.unwrap())
        .await
        .bearing(&site.token(WEB, &VERBS));
    let mut upload = client.open(&rpc::WRITE.path()).await;
    upload
        .request
        .send_data(frame(&rpc::WRITE.request(WEB)).into(), false)
        .unwrap();
    site.web.wait_for_in_flight(1);
    gate.reload().unwrap();
    drop(gate);
    assert_eq!(site.sandbox.read("audit.jsonl").lines().count(), 1);
    assert!(upload.response.await.is_err());
}
