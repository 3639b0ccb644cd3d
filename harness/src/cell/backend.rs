//! A tenant's cache in the cell: the gate's own store, in a temporary folder.
//!
//! The store runs in a second gate that checks no token, behind a relay. So it is an ordinary
//! upstream to the cell's gate, and the relay is where its calls are delayed or failed.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use hallpass_core::Context;
use hyper_util::rt::{TokioExecutor, TokioIo};
use reapi_gate::Gate;
use tonic::transport::server::{Server, TcpIncoming};

use crate::plumbing::{Background, Reply, write_private};

pub(super) struct Backend {
    /// The value for a tenant's `upstream`.
    pub(super) url: String,
    store: PathBuf,
    _relay: Background,
    _gate: Gate,
}

impl Backend {
    /// Starts a backend that keeps its files in `folder`. `wrap` can add middleware to the relay
    /// before it is served.
    pub(super) fn start(
        tenant: &str,
        folder: &Path,
        wrap: impl Fn(Router) -> Router,
    ) -> io::Result<Self> {
        let bind = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let path = folder.join(format!("{tenant}.toml"));
        let config = format!(
            "mode = 'off'\nworkers = 1\nwatch_seconds = 0\naudit_log = '{tenant}.jsonl'\n\
             [tenants.{tenant}]\nstore = '{tenant}'\n"
        );
        write_private(&path, config)?;
        let gate = Gate::start(&Context::from_vars([("", ""); 0]), &path, bind()?);
        let gate = gate.map_err(io::Error::other)?;
        let routes = wrap(Router::new().fallback(relay).with_state(gate.address()));
        let listener = bind()?;
        let url = format!("grpc://{}", listener.local_addr()?);
        let relay = Background::serve(listener, |listener| async {
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            let server = Server::builder().add_routes(routes.into());
            server.serve_with_incoming(incoming).await
        })?;
        Ok(Self {
            url,
            store: folder.join(tenant),
            _relay: relay,
            _gate: gate,
        })
    }

    /// How many action results it holds. Each is a file in a subfolder of `results`.
    pub(super) fn actions(&self) -> usize {
        let list = |folder| std::fs::read_dir(folder).into_iter().flatten().flatten();
        let subfolders = list(self.store.join("results"));
        subfolders.flat_map(|folder| list(folder.path())).count()
    }
}

/// Each call gets a connection of its own, so a stalled one holds up no other.
async fn relay(State(gate): State<SocketAddr>, request: Request) -> Response {
    let forward = async {
        let socket = tokio::net::TcpStream::connect(gate).await?;
        socket.set_nodelay(true)?;
        let handshake =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket));
        let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        sender.send_request(request).await.map_err(io::Error::other)
    };
    match forward.await {
        Ok(response) => response.map(Body::new),
        Err(error) => Reply::text(502, format!("The store didn't answer: {error}")).into_response(),
    }
}
