//! TLS toward callers, upstreams and issuers.

use rcgen::KeyPair;
use serde_json::json;
use tokio::net::TcpStream;
use tonic::Code;

use crate::support::gate::{
    Client, Gate, KeyServer, Site, Upstream, VERBS, WEB, claims, rpc, with,
};
use crate::support::{Authority, Run};

pub(super) async fn connect(trusting: &Authority, gate: &Gate) -> Option<Client> {
    let stream = TcpStream::connect(gate.address).await.unwrap();
    let connecting = trusting
        .connector()
        .connect(gate.address.ip().into(), stream);
    let stream = connecting.await.ok()?;
    assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
    Some(Client::over(stream).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_get_tls_and_a_renewed_certificate_after_sighup() {
    let site = Site::new();
    let (old, new) = (
        Authority::new(&site.sandbox, "old"),
        Authority::new(&site.sandbox, "new"),
    );
    old.equip(&site.sandbox);
    let gate = site.gate("", "[tls]\ncert_file = 'tls.crt'\nkey_file = 'tls.key'");
    let client = connect(&old, &gate)
        .await
        .unwrap()
        .bearing(&site.token(WEB, &VERBS));
    *site.web.state.answer.lock().unwrap() = vec![1; 3 << 20];
    let outcome = client
        .send(
            rpc::WRITE,
            &rpc::write(&rpc::upload_name(WEB), &vec![2; 3 << 20]),
        )
        .await;
    assert_eq!(
        (outcome.code, outcome.messages[0].len()),
        (Code::Ok, 3 << 20)
    );

    let root = reqwest::Certificate::from_pem(site.sandbox.read("old.pem").as_bytes()).unwrap();
    let https = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([root])
        .build()
        .unwrap();
    assert_eq!(
        https
            .get(format!("https://{}/healthz", gate.address))
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
    assert!(gate.request("GET", "/healthz").send().await.is_err());

    assert!(connect(&new, &gate).await.is_none());
    new.equip(&site.sandbox);
    assert!(gate.reload());
    assert_eq!(
        (
            connect(&new, &gate).await.unwrap().read(WEB).await,
            client.read(WEB).await
        ),
        (Code::Unauthenticated, Code::Ok)
    );

    site.sandbox
        .write("tls.key", KeyPair::generate().unwrap().serialize_pem());
    let error = site
        .sandbox
        .line("reapi-gate check --config gate.toml")
        .run()
        .error();
    assert!(
        error.ends_with("check that the key belongs to the certificate"),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_is_verified_and_can_verify_the_gate() {
    let mut site = Site::new();
    let authority = Authority::new(&site.sandbox, "ca");
    Authority::new(&site.sandbox, "other");
    authority.equip(&site.sandbox);
    site.sandbox.set("SSL_CERT_FILE", "ca.pem");
    let identity = "upstream_ca_file = 'ca.pem'\nupstream_cert_file = 'tls.crt'\nupstream_key_file = 'tls.key'";
    for (host, mutual, keys, code) in [
        ("127.0.0.1", false, "", Code::Ok),
        ("127.0.0.1", true, identity, Code::Ok),
        (
            "127.0.0.1",
            true,
            "upstream_ca_file = 'ca.pem'",
            Code::Unavailable,
        ),
        (
            "127.0.0.1",
            false,
            "upstream_ca_file = 'other.pem'",
            Code::Unavailable,
        ),
        (
            "another.example",
            false,
            "upstream_ca_file = 'ca.pem'",
            Code::Unavailable,
        ),
    ] {
        let upstream = Upstream::with_tls(authority.acceptor(host, mutual));
        let gate = site.gate(
            "",
            &format!(
                "[tenants.default]\nupstream = '{}'\n{keys}",
                upstream.url().replace("grpc", "grpcs")
            ),
        );
        assert_eq!(
            site.client(&gate, "default").await.read("").await,
            code,
            "{host} {keys}"
        );
        assert_eq!(upstream.take_calls().len(), usize::from(code == Code::Ok));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kubernetes_api_server_gets_the_current_bearer_token_over_its_own_ca() {
    let site = Site::new();
    let server = KeyServer::start(Authority::new(&site.sandbox, "ca").acceptor("127.0.0.1", false));
    Authority::new(&site.sandbox, "other");
    server.describe(&server.url);
    server.publish("/jwks", &[&site.key]);
    let token = site
        .key
        .sign(&with(claims(WEB, &VERBS), json!({"iss": server.url})));
    site.sandbox.write("bearer", "one\r\n");
    let table = |ca| {
        format!(
            "[[issuers]]\nissuer = '{}'\nca_file = '{ca}'\nbearer_token_file = 'bearer'",
            server.url
        )
    };

    let distrusting = site.gate("", &table("other.pem"));
    assert_eq!(
        distrusting.client().await.bearing(&token).read(WEB).await,
        Code::Unavailable
    );
    distrusting.wait_to_say("is not trusted");
    assert!(server.requests().is_empty());

    let gate = site.gate("jwks_refresh_seconds = 1", &table("ca.pem"));
    assert_eq!(
        gate.client().await.bearing(&token).read(WEB).await,
        Code::Ok
    );
    assert!(
        server
            .requests()
            .iter()
            .all(|head| head.contains("authorization: Bearer one\r\n"))
    );
    site.sandbox.write("bearer", "two");
    crate::support::wait_until("the new token is sent", || {
        server.requests().concat().contains("Bearer two\r\n")
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn an_issuers_authority_may_be_indented_or_be_trusted_later() {
    let mut site = Site::new();
    let server = KeyServer::start(Authority::new(&site.sandbox, "ca").acceptor("127.0.0.1", false));
    server.describe(&server.url);
    server.publish("/jwks", &[&site.key]);
    let token = site
        .key
        .sign(&with(claims(WEB, &VERBS), json!({"iss": server.url})));
    let table = format!("[[issuers]]\nissuer = '{}'", server.url);
    let read = async |gate: &Gate| gate.client().await.bearing(&token).read(WEB).await;
    let pem = site.sandbox.read("ca.pem");

    site.sandbox
        .write("indented.pem", format!("\n{pem}").replace('\n', "\n    "));
    let gate = site.gate("", &format!("{table}\nca_file = 'indented.pem'"));
    assert_eq!(read(&gate).await, Code::Ok);

    Authority::new(&site.sandbox, "roots");
    site.sandbox.set("SSL_CERT_FILE", "roots.pem");
    let gate = site.gate("", &table);
    assert_eq!(read(&gate).await, Code::Unavailable);
    site.sandbox.write("roots.pem", pem);
    assert_eq!(read(&gate).await, Code::Ok);

    // While the loaded trust roots work, the next fetch doesn't read the file again.
    site.sandbox.write("roots.pem", "");
    let next = crate::support::gate::Key::new("next");
    server.publish("/jwks", &[&next]);
    let token = next.sign(&with(claims(WEB, &VERBS), json!({"iss": server.url})));
    assert_eq!(
        gate.client().await.bearing(&token).read(WEB).await,
        Code::Ok
    );
}
