//! `NO_PROXY`, and gcloud's proxy and certificate authority. These tests take away the dead proxy
//! that keeps the others on loopback, so they run where nothing else exists.

use std::net::SocketAddr;

use hallpass_harness::{Endpoint, names};

use super::https::{GOOGLE, Network};
use crate::support::configure_gcloud;
use crate::support::{Authority, Run, closed_port, in_loopback_namespace, snapshot, tool};

fn take_tunnels(network: &Network) -> String {
    std::mem::take(&mut *network.tunnels.lock().unwrap()).join("\n")
}

fn use_gclouds_proxy(network: &Network, kind: &str, proxy: SocketAddr, more: &str) {
    let port = proxy.port();
    let ini = format!("[proxy]\ntype = {kind}\naddress = 127.0.0.1\nport = {port}\n{more}");
    configure_gcloud(&network.sandbox, &ini);
}

#[test]
fn no_proxy_exempts_a_host_from_either_proxy() {
    // Loopback's usual addresses are never proxied, so the namespace's gets one more.
    const SERVER: &str = "192.0.2.1";
    if !in_loopback_namespace() {
        return;
    }
    let mut network = Network::new();
    let script = format!("PATH=$PATH:/sbin ip address add {SERVER}/32 dev lo");
    network
        .sandbox
        .command("sh")
        .args(["-c", &script])
        .run()
        .success();
    let server = network.listen_at(SERVER, SERVER, false);
    let proxy = network.listen(SERVER, true);
    use_gclouds_proxy(&network, "http", proxy, "");
    network.sandbox.set(
        "CLOUDSDK_AUTH_TOKEN_HOST",
        format!("https://{server}/token"),
    );

    for variable in [format!("http://{proxy}"), String::new()] {
        network
            .sandbox
            .set("HTTPS_PROXY", variable)
            .unset("NO_PROXY");
        for (name, list, is_exempt) in [
            ("NO_PROXY", "a.example, 192.0.2.1", true),
            ("NO_PROXY", "192.0.2.0/24", true),
            ("no_proxy", "*", true),
            ("NO_PROXY", "192.0.2.10,.example", false),
        ] {
            network.sandbox.set(name, list);
            assert_eq!(network.owner("--force-refresh"), names::DEV_A);
            assert_eq!(take_tunnels(&network).is_empty(), is_exempt, "{list}");
            network.sandbox.unset(name);
        }
    }
}

#[test]
fn gclouds_proxy_is_used_unless_a_variable_names_another() {
    if !in_loopback_namespace() {
        return;
    }
    let mut network = Network::new();
    let proxy = network.listen(GOOGLE, true);
    network.sandbox.unset("HTTPS_PROXY");
    use_gclouds_proxy(
        &network,
        "http",
        proxy,
        "username = me\npassword = pass@word",
    );
    let options = format!("--impersonate-service-account {}", names::TERRAFORM);
    assert_eq!(network.owner(&options), names::TERRAFORM);
    use_gclouds_proxy(&network, "socks5", proxy, "");
    assert_eq!(network.owner("--force-refresh"), names::DEV_A);
    snapshot!(take_tunnels(&network), @r"
    CONNECT oauth2.googleapis.com:443 HTTP/1.1, proxy-authorization: Basic bWU6cGFzc0B3b3Jk
    CONNECT iamcredentials.googleapis.com:443 HTTP/1.1, proxy-authorization: Basic bWU6cGFzc0B3b3Jk
    SOCKS5 oauth2.googleapis.com:443
    ");

    configure_gcloud(&network.sandbox, "[proxy]\naddress = 127.0.0.1");
    let half = network.sandbox.line("gcp-auth token --force-refresh").run();
    snapshot!(half.error(), @"gcp-auth: gcloud's proxy needs all of `proxy/type`, `proxy/address` and `proxy/port`; correct it with `gcloud config set`");

    use_gclouds_proxy(&network, "http", closed_port(), "");
    network.use_proxy(GOOGLE);
    assert_eq!(network.owner("--force-refresh"), names::DEV_A);
}

#[test]
fn gclouds_certificate_authority_is_trusted_unless_a_variable_names_another() {
    let mut network = Network::new();
    network.use_proxy(GOOGLE);
    Authority::new(&network.sandbox, "other");
    let trust = |network: &Network, file| {
        configure_gcloud(
            &network.sandbox,
            &format!("[core]\ncustom_ca_certs_file = {file}"),
        );
    };
    trust(&network, "other.pem");
    network.sandbox.unset("SSL_CERT_FILE");
    snapshot!(network.error(), @"gcp-auth: https://oauth2.googleapis.com/token is not trusted: invalid peer certificate: UnknownIssuer; put its certificate authority in gcloud's `core/custom_ca_certs_file`");
    network.sandbox.set("SSL_CERT_FILE", "ca.pem");
    assert_eq!(network.owner(""), names::DEV_A);

    trust(&network, "ca.pem");
    network.sandbox.unset("SSL_CERT_FILE");
    assert_eq!(network.owner("--force-refresh"), names::DEV_A);
}

#[test]
fn every_call_to_google_goes_by_gclouds_proxy() {
    if tool("curl").is_none() || !in_loopback_namespace() {
        return;
    }
    let mut network = Network::new();
    use_gclouds_proxy(&network, "http", network.listen(GOOGLE, true), "");
    let browser = network
        .sandbox
        .script("browser", r#"curl -sL -o /dev/null "$1""#);
    network
        .sandbox
        .set("BROWSER", browser)
        .unset("HTTPS_PROXY")
        .unset("GOOGLE_APPLICATION_CREDENTIALS");
    for command in ["login", "token --force-refresh", "status", "logout"] {
        network
            .sandbox
            .line(&format!("gcp-auth {command}"))
            .run()
            .success();
    }
    let calls = network.harness.calls();
    let ours: Vec<_> = calls
        .iter()
        .filter(|call| call.endpoint != Endpoint::Authorize)
        .collect();
    for endpoint in [Endpoint::Token, Endpoint::Tokeninfo, Endpoint::Revoke] {
        assert!(
            ours.iter().any(|call| call.endpoint == endpoint),
            "{endpoint:?}"
        );
    }
    assert_eq!(take_tunnels(&network).lines().count(), ours.len());
}
