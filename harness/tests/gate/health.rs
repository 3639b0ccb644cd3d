//! gRPC's health service, the admin port, and the answer to Bazel's HTTP cache.

use nix::sys::signal::Signal;
use prost::Message;
use tokio::net::TcpStream;
use tonic::Code;

use crate::support::Authority;
use crate::support::gate::{Client, Gate, Site, WEB, frame, rpc};

const CHECK: &str = "/grpc.health.v1.Health/Check";
const SERVING: &[u8] = b"\x08\x01";
const NOT_SERVING: &[u8] = b"\x08\x02";
const ADMIN: &str = "admin_listen = '127.0.0.1:0'";

/// A `HealthCheckRequest` is one string, as prost's wrapper type is.
fn request(service: &str) -> Vec<u8> {
    frame(&service.to_owned().encode_to_vec())
}

async fn check(client: &Client, service: &str) -> (Code, Vec<u8>) {
    let outcome = client.raw(CHECK, request(service)).await;
    (outcome.code, outcome.messages.concat())
}

async fn admin_client(gate: &Gate) -> Client {
    Client::over(TcpStream::connect(gate.admin_address()).await.unwrap()).await
}

async fn admin_status(gate: &Gate, method: &str, path: &str) -> u16 {
    let request = Gate::request_at(gate.admin_address(), method, path);
    request.send().await.unwrap().status().as_u16()
}

#[tokio::test(flavor = "multi_thread")]
async fn health_answers_on_both_ports_without_a_token_a_row_or_a_limit() {
    let site = Site::new();
    let gate = site.gate(&format!("{ADMIN}\npeer_limits.calls_per_second = 1"), "");
    for client in [gate.client().await, admin_client(&gate).await] {
        for service in ["", "liveness", "readiness", "google.bytestream.ByteStream"].repeat(5) {
            assert_eq!(check(&client, service).await, (Code::Ok, SERVING.into()));
        }
        assert_eq!(check(&client.bearing("x"), "").await.0, Code::Ok);
        for service in ["other", "build.bazel.remote.asset.v1.Fetch"] {
            assert_eq!(check(&client, service).await.0, Code::NotFound);
        }
        assert_eq!(
            client.raw(CHECK, frame(b"\x08")).await.code,
            Code::InvalidArgument
        );
        assert_eq!(
            check(&client, &"x".repeat(5000)).await.0,
            Code::ResourceExhausted
        );
    }
    assert_eq!(gate.stop(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_metrics_move_to_the_admin_port_which_serves_no_calls() {
    let site = Site::new();
    site.keygen("key.pem");
    let gate = site.gate(
        ADMIN,
        "[exchange]\nissuer = 'https://cache.example'\nsigning_key = 'key.pem'",
    );
    for (method, path, public, admin) in [
        ("GET", "/metrics", 404, 200),
        ("GET", "/healthz", 200, 200),
        ("GET", "/readyz", 200, 200),
        ("GET", "/.well-known/jwks.json", 200, 404),
        ("POST", "/v1/token/exchange", 400, 404),
    ] {
        let status = gate
            .request(method, path)
            .send()
            .await
            .unwrap()
            .status()
            .as_u16();
        assert_eq!(
            (status, admin_status(&gate, method, path).await),
            (public, admin),
            "{path}"
        );
    }
    let client = admin_client(&gate)
        .await
        .bearing(&site.token(WEB, &["cas:Read"]));
    assert_eq!(client.read(WEB).await, Code::Unimplemented);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_admin_port_is_plain_beside_a_port_with_tls() {
    let site = Site::new();
    Authority::new(&site.sandbox, "ca").equip(&site.sandbox);
    let gate = site.gate(ADMIN, "[tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'");
    assert_eq!(
        check(&admin_client(&gate).await, "").await,
        (Code::Ok, SERVING.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drain_is_told_to_watchers_and_the_admin_port_outlasts_it() {
    let site = Site::new();
    let mut gate = site.gate(
        &format!("{ADMIN}\ndrain_seconds = 3600\nmax_connections = 1"),
        "",
    );
    let client = site.client(&gate, WEB).await;
    let mut upload = client.open(&rpc::WRITE.path()).await;
    upload.send(&rpc::WRITE.request(WEB)).await.unwrap();
    site.web.wait_for_in_flight(1);
    let mut watch = client.open("/grpc.health.v1.Health/Watch").await;
    watch.request.send_data(request("").into(), true).unwrap();
    let mut news = (&mut watch.response).await.unwrap().into_body();
    assert_eq!(news.data().await.unwrap().unwrap(), frame(SERVING));

    gate.process.signal(Signal::SIGTERM);
    assert_eq!(news.data().await.unwrap().unwrap(), frame(NOT_SERVING));
    let admin = admin_client(&gate).await;
    assert_eq!(check(&admin, "").await.1, NOT_SERVING);
    assert_eq!(check(&admin, "liveness").await.1, SERVING);
    assert_eq!(admin_status(&gate, "GET", "/readyz").await, 503);
    upload.finish();
    assert_eq!(upload.outcome().await.code, Code::Ok);
    drop((client, watch, news));
    assert!(gate.process.wait().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_for_the_http_cache_is_told_to_use_grpc() {
    let site = Site::new();
    let gate = site.gate("", "");
    for (method, folder, size) in [
        ("GET", "/ac", 0),
        ("PUT", "/cas", 1 << 20),
        ("GET", "/main/cache/cas", 0),
    ] {
        let request = gate.request(method, &format!("{folder}/{}", rpc::HASH));
        let response = request.body(vec![0; size]).send().await.unwrap();
        assert_eq!(response.status(), 400);
        assert!(
            response
                .text()
                .await
                .unwrap()
                .contains("--remote_cache=grpcs://")
        );
    }
}
