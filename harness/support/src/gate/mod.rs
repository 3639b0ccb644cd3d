//! Fixtures for the gate's tests: clients, token issuers and backends.

mod client;
mod issuer;
mod key_server;
mod process;
pub mod rpc;
mod unchecked;
mod upstream;

use std::future::Future;
use std::net::SocketAddr;
use std::sync::Arc;

pub use client::{Call, Client, Outcome, frame};
pub use issuer::{AUDIENCE, ISSUER, Key, claims, now, payload, with};
pub use key_server::{KeyServer, http_reply};
pub use process::Gate;
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
pub use unchecked::UncheckedCache;
pub use upstream::Upstream;

use crate::Sandbox;

pub const WEB: &str = "spoke-web";
pub const DATA: &str = "spoke-data";
pub const VERBS: [&str; 5] = [
    "cas:Read",
    "cas:Write",
    "actioncache:Read",
    "actioncache:Write",
    "remoteexecution:Run",
];

/// A home with an issuer's `jwks.json`, and scripted upstreams for `WEB` and `DATA`.
pub struct Site {
    pub sandbox: Sandbox,
    pub key: Key,
    pub web: Upstream,
    pub data: Upstream,
}

impl Site {
    pub fn new() -> Self {
        let (sandbox, key) = (Sandbox::empty(), Key::new("first"));
        sandbox.write("jwks.json", json!({"keys": [key.jwk()]}).to_string());
        Self {
            sandbox,
            key,
            web: Upstream::start(),
            data: Upstream::start(),
        }
    }

    /// A config with `top` among its top-level keys and `tables` at its end. Unless `top` says so
    /// the gate doesn't watch its files, since tests rewrite them for other gates.
    pub fn config(&self, top: &str, tables: &str) -> String {
        let watch = if top.contains("watch_seconds") {
            ""
        } else {
            "watch_seconds = 0"
        };
        format!(
            "listen = '127.0.0.1:0'\naudit_log = 'audit.jsonl'\n{watch}\n{top}\n\
             [tenants.{WEB}]\nupstream = '{}'\n[tenants.{DATA}]\nupstream = '{}'\n\
             [[issuers]]\nissuer = '{ISSUER}'\njwks_file = 'jwks.json'\n{tables}\n",
            self.web.url(),
            self.data.url()
        )
    }

    pub fn gate(&self, top: &str, tables: &str) -> Gate {
        Gate::start(&self.sandbox, &self.config(top, tables))
    }

    /// A config with `keys` in the table of `WEB`. They may have an `upstream` of their own.
    pub fn config_with(&self, top: &str, keys: &str) -> String {
        let usual = format!("upstream = '{}'", self.web.url());
        let replaces = keys.lines().any(|line| line.starts_with("upstream ="));
        let table = format!("{}\n{keys}", if replaces { "" } else { &usual });
        self.config(top, "").replacen(&usual, &table, 1)
    }

    pub fn gate_with(&self, top: &str, keys: &str) -> Gate {
        Gate::start(&self.sandbox, &self.config_with(top, keys))
    }

    /// A token for `tenant` with `verbs` on it.
    pub fn token(&self, tenant: &str, verbs: &[&str]) -> String {
        self.key.sign(&claims(tenant, verbs))
    }

    /// A client that may do anything on `tenant`.
    pub async fn client(&self, gate: &Gate, tenant: &str) -> Client {
        gate.client().await.bearing(&self.token(tenant, &VERBS))
    }

    pub fn keygen(&self, name: &str) {
        reapi_gate::generate_signing_key(&self.sandbox.path(name)).unwrap();
    }
}

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// A loopback server. Dropping it closes its port and its connections.
struct Server {
    address: SocketAddr,
    task: tokio::task::AbortHandle,
}

impl Server {
    fn start<F: Future<Output: Send> + Send + 'static>(
        tls: Option<TlsAcceptor>,
        serve: impl Fn(Box<dyn Io>) -> F + Send + Sync + 'static,
    ) -> Self {
        Self::at(([127, 0, 0, 1], 0).into(), tls, serve)
    }

    fn at<F: Future<Output: Send> + Send + 'static>(
        address: SocketAddr,
        tls: Option<TlsAcceptor>,
        serve: impl Fn(Box<dyn Io>) -> F + Send + Sync + 'static,
    ) -> Self {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(address).unwrap();
        let listener = socket.listen(1024).unwrap();
        let (address, serve) = (listener.local_addr().unwrap(), Arc::new(serve));
        let task = tokio::spawn(async move {
            let mut connections = tokio::task::JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let (tls, serve) = (tls.clone(), Arc::clone(&serve));
                connections.spawn(async move {
                    let io: Box<dyn Io> = match tls {
                        Some(tls) => Box::new(tls.accept(stream).await.ok()?),
                        None => Box::new(stream),
                    };
                    Some(serve(io).await)
                });
            }
        });
        Self {
            address,
            task: task.abort_handle(),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Repeats `attempt` until it is true.
pub async fn eventually(what: &str, mut attempt: impl AsyncFnMut() -> bool) {
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
    while !attempt().await {
        assert!(
            std::time::Instant::now() < deadline,
            "gave up waiting until {what}"
        );
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}
