//! HTTPS as a company's network has it: a proxy, and a certificate authority of its own.
//!
//! The proxy ends every tunnel itself, in front of the harness. So the clients can use Google's
//! real addresses here, and nothing leaves loopback.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use hallpass_harness::{Endpoint, Harness, Identity, names};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::support::{Authority, Run, Sandbox, closed_port, harness, snapshot};

pub(super) const GOOGLE: &str = "*.googleapis.com";

/// The requests for a tunnel so far, a line each.
type Tunnels = Arc<Mutex<Vec<String>>>;

pub(super) struct Network {
    runtime: Runtime,
    pub(super) harness: Harness,
    pub(super) sandbox: Sandbox,
    authority: Authority,
    pub(super) tunnels: Tunnels,
}

impl Network {
    /// A developer who trusts `ca.pem`, and whose files and variables name no endpoint.
    pub(super) fn new() -> Self {
        let harness = harness();
        let mut sandbox = Sandbox::new(&harness, Identity::Nobody);
        let mut login = harness.authorized_user(names::DEV_A);
        login.as_object_mut().unwrap().remove("token_uri");
        sandbox.use_credentials(&login);
        sandbox
            .unset("CLOUDSDK_AUTH_TOKEN_HOST")
            .unset("CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS")
            .set("SSL_CERT_FILE", "ca.pem");
        Self {
            runtime: Runtime::new().unwrap(),
            authority: Authority::new(&sandbox, "ca"),
            tunnels: Tunnels::default(),
            harness,
            sandbox,
        }
    }

    /// Serves the harness with a certificate for `host`, as a proxy or as a plain HTTPS server.
    pub(super) fn listen(&self, host: &str, as_proxy: bool) -> SocketAddr {
        self.listen_at("127.0.0.1", host, as_proxy)
    }

    pub(super) fn listen_at(&self, ip: &str, host: &str, as_proxy: bool) -> SocketAddr {
        let listener = self.runtime.block_on(TcpListener::bind((ip, 0)));
        let listener = listener.unwrap();
        let address = listener.local_addr().unwrap();
        let tls = self.authority.acceptor(host, false).unwrap();
        let tunnels = as_proxy.then(|| Arc::clone(&self.tunnels));
        let harness = self.harness.address();
        self.runtime.spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(relay(caller, tunnels.clone(), tls.clone(), harness));
            }
        });
        address
    }

    pub(super) fn use_proxy(&mut self, host: &str) {
        let proxy = self.listen(host, true);
        self.sandbox.set("HTTPS_PROXY", format!("http://{proxy}"));
    }

    pub(super) fn owner(&self, options: &str) -> String {
        let command = self.sandbox.line(&format!("gcp-auth token {options}"));
        self.harness.token_owner(&command.run().line()).unwrap()
    }

    pub(super) fn error(&self) -> String {
        self.sandbox.line("gcp-auth token").run().error()
    }
}

async fn relay(
    caller: TcpStream,
    tunnels: Option<Tunnels>,
    tls: TlsAcceptor,
    harness: SocketAddr,
) -> std::io::Result<()> {
    let mut caller = BufReader::new(caller);
    if let Some(tunnels) = tunnels {
        let (request, reply): (_, &[u8]) = match caller.fill_buf().await?.first() {
            Some(5) => (socks5(&mut caller).await?, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]),
            _ => (connect(&mut caller).await?, b"HTTP/1.1 200 OK\r\n\r\n"),
        };
        tunnels.lock().unwrap().push(request);
        caller.write_all(reply).await?;
    }
    let mut caller = tls.accept(caller).await?;
    copy_bidirectional(&mut caller, &mut TcpStream::connect(harness).await?).await?;
    Ok(())
}

async fn connect(caller: &mut BufReader<TcpStream>) -> std::io::Result<String> {
    let mut head = String::new();
    while caller.read_line(&mut head).await? > 2 {}
    let wanted = |line: &&str| line.starts_with("CONNECT") || line.starts_with("proxy-auth");
    Ok(head.lines().filter(wanted).collect::<Vec<_>>().join(", "))
}

/// Takes a caller with no password, who names a host and not an address.
async fn socks5(caller: &mut BufReader<TcpStream>) -> std::io::Result<String> {
    let [_, methods] = caller.read_u16().await?.to_be_bytes();
    caller.read_exact(&mut vec![0; methods.into()]).await?;
    caller.write_all(&[5, 0]).await?;
    assert_eq!(caller.read_u32().await?.to_be_bytes(), [5, 1, 0, 3]);
    let mut host = vec![0; caller.read_u8().await?.into()];
    caller.read_exact(&mut host).await?;
    let port = caller.read_u16().await?;
    Ok(format!("SOCKS5 {}:{port}", String::from_utf8_lossy(&host)))
}

#[test]
fn googles_own_addresses_are_reached_through_the_proxy() {
    let mut network = Network::new();
    let proxy = network.listen(GOOGLE, true);
    network
        .sandbox
        .set("HTTPS_PROXY", format!("http://me:pass%40word@{proxy}"));
    let options = format!("--impersonate-service-account {}", names::TERRAFORM);
    assert_eq!(network.owner(&options), names::TERRAFORM);
    snapshot!(network.tunnels.lock().unwrap().join("\n"), @r"
    CONNECT oauth2.googleapis.com:443 HTTP/1.1, proxy-authorization: Basic bWU6cGFzc0B3b3Jk
    CONNECT iamcredentials.googleapis.com:443 HTTP/1.1, proxy-authorization: Basic bWU6cGFzc0B3b3Jk
    ");
}

#[test]
fn the_proxy_may_be_named_in_any_of_the_usual_ways() {
    let mut network = Network::new();
    let proxy = network.listen(GOOGLE, true);
    // The second variable has no scheme. It takes precedence over the first, which by then points
    // at a closed port.
    for (name, scheme) in [("ALL_PROXY", "http://"), ("https_proxy", "")] {
        network
            .sandbox
            .unset("HTTPS_PROXY")
            .set(name, format!("{scheme}{proxy}"));
        assert_eq!(network.owner("--force-refresh"), names::DEV_A, "{name}");
        network.sandbox.set(name, closed_port().to_string());
    }
    assert_eq!(network.tunnels.lock().unwrap().len(), 2);
}

#[test]
fn loopback_is_reached_directly() {
    let mut network = Network::new();
    network.use_proxy("127.0.0.1");
    let server = network.listen("127.0.0.1", false);
    network.sandbox.unset("NO_PROXY").set(
        "CLOUDSDK_AUTH_TOKEN_HOST",
        format!("https://{server}/token"),
    );
    assert_eq!(network.owner(""), names::DEV_A);
    assert_eq!(*network.tunnels.lock().unwrap(), [""; 0]);
}

#[test]
fn a_server_that_isnt_trusted_gets_no_credentials() {
    let mut network = Network::new();
    network.use_proxy("files.example");
    snapshot!(network.error(), @r#"gcp-auth: https://oauth2.googleapis.com/token is not trusted: invalid peer certificate: certificate not valid for name "oauth2.googleapis.com"; certificate is only valid for DnsName("files.example"); put its certificate authority in SSL_CERT_FILE"#);

    network.use_proxy(GOOGLE);
    Authority::new(&network.sandbox, "other");
    network.sandbox.set("SSL_CERT_FILE", "other.pem");
    snapshot!(network.error(), @"gcp-auth: https://oauth2.googleapis.com/token is not trusted: invalid peer certificate: UnknownIssuer; put its certificate authority in SSL_CERT_FILE");

    // Now the system's roots apply.
    network.sandbox.unset("SSL_CERT_FILE");
    assert!(network.error().contains("is not trusted"));

    assert_eq!(network.tunnels.lock().unwrap().len(), 3, "none is retried");
    assert!(network.harness.calls_to(Endpoint::Token).is_empty());
}

#[test]
fn a_bad_ca_file_or_a_dead_proxy_is_named() {
    let mut network = Network::new();
    network.sandbox.set(
        "HTTPS_PROXY",
        format!("http://me:hunter2@{}", closed_port()),
    );
    let dead = network.error();
    assert!(
        dead.contains("proxy") && !dead.contains("hunter2"),
        "{dead}"
    );

    network.sandbox.write("ca.pem", "no certificate");
    snapshot!(network.error(), @"gcp-auth: ca.pem (SSL_CERT_FILE) holds no PEM certificate; name a file that does");
    network.sandbox.set("SSL_CERT_FILE", "gone.pem");
    snapshot!(network.error(), @"gcp-auth: gone.pem (SSL_CERT_FILE) doesn't exist; correct or unset it");
    network.sandbox.set("SSL_CERT_FILE", "/dev/zero");
    snapshot!(network.error(), @"gcp-auth: can't read /dev/zero (SSL_CERT_FILE): it is larger than 16 MiB; correct or unset it");
}

#[test]
fn a_ca_file_is_read_however_it_was_saved() {
    let mut network = Network::new();
    network.use_proxy(GOOGLE);
    let pem = network.sandbox.read("ca.pem").replace('\n', "\r\n");
    let marked = format!("\u{feff}{pem}");
    let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    // A system's bundle may be large, and have comments in any encoding.
    let bundle = [b"# caf\xe9\n".repeat(200_000), pem.clone().into()].concat();
    let pasted = ["\n    ", "\\n"].map(|end| pem.replace("\r\n", end).into_bytes());
    for saved in [pem.into_bytes(), marked.into_bytes(), utf16, bundle]
        .into_iter()
        .chain(pasted)
    {
        network.sandbox.write("ca.pem", saved);
        assert_eq!(network.owner("--force-refresh"), names::DEV_A);
    }
}
