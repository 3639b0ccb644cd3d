//! An HTTPS proxy that ends every tunnel on loopback, so that clients can use real services' names.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::TlsAcceptor;

use crate::support::{Authority, Bazel, Run, Sandbox, tool};

/// For each name, its server, and the TLS to put in front of one that has none.
type Hosts = Arc<Mutex<BTreeMap<String, (SocketAddr, Option<TlsAcceptor>)>>>;

pub(crate) struct Network {
    pub(crate) authority: Authority,
    hosts: Hosts,
    _runtime: Runtime,
}

impl Network {
    /// Makes it the sandbox's proxy, and its `ca.pem` the only authority.
    pub(crate) fn around(sandbox: &mut Sandbox) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        sandbox.set(
            "HTTPS_PROXY",
            format!("http://{}", listener.local_addr().unwrap()),
        );
        sandbox.set("SSL_CERT_FILE", sandbox.path("ca.pem"));
        let hosts = Hosts::default();
        let known = Arc::clone(&hosts);
        runtime.spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(tunnel(caller, Arc::clone(&known)));
            }
        });
        Self {
            authority: Authority::new(sandbox, "ca"),
            hosts,
            _runtime: runtime,
        }
    }

    /// Writes the authority in the form that Java reads, for [`bazel`](Self::bazel).
    pub(crate) fn make_java_trust_store(sandbox: &Sandbox) -> Option<()> {
        let import = "-importcert -noprompt -file ca.pem -keystore roots.p12 -storepass unused";
        let mut keytool = sandbox.command(tool("keytool")?);
        keytool.args(import.split(' ')).run().success();
        Some(())
    }

    /// Bazel in the sandbox's folder `src`, with the startup flags that trust the authority.
    pub(crate) fn bazel(bazel: &Bazel, sandbox: &Sandbox) -> Command {
        let mut command = bazel.command(sandbox, "src");
        let store = sandbox.path("roots.p12");
        let property = "--host_jvm_args=-Djavax.net.ssl.trustStore";
        command.arg(format!("{property}={}", store.display()));
        command.arg(format!("{property}Password=unused"));
        command
    }

    /// Puts a plain HTTP server behind `names`.
    pub(crate) fn serve(&self, names: &[&str], server: SocketAddr) {
        for name in names {
            let tls = self.authority.acceptor(name, false);
            let mut hosts = self.hosts.lock().unwrap();
            hosts.insert(format!("{name}:443"), (server, tls));
        }
    }

    /// Puts a server that has its own certificate behind `name`.
    pub(crate) fn pass(&self, name: &str, server: SocketAddr) {
        let mut hosts = self.hosts.lock().unwrap();
        hosts.insert(format!("{name}:443"), (server, None));
    }
}

async fn tunnel(caller: TcpStream, hosts: Hosts) -> io::Result<()> {
    let mut caller = BufReader::new(caller);
    let mut head = String::new();
    while caller.read_line(&mut head).await? > 2 {}
    let name = head.split(' ').nth(1).unwrap_or_default();
    let found = hosts.lock().unwrap().get(name).cloned();
    let Some((address, tls)) = found else {
        return caller.write_all(b"HTTP/1.1 403 Unknown host\r\n\r\n").await;
    };
    let mut server = TcpStream::connect(address).await?;
    caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    match tls {
        Some(tls) => copy_bidirectional(&mut tls.accept(caller).await?, &mut server).await?,
        None => copy_bidirectional(&mut caller, &mut server).await?,
    };
    Ok(())
}
