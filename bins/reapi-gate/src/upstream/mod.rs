//! An upstream: one or more interchangeable gRPC servers, and each worker thread's connections to
//! them.

mod credentials;
mod pool;
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
pub(crate) use credentials::Credentials;
use h2::SendStream;
use h2::client::ResponseFuture;
use hallpass_core::Result;
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderValue, Method, Request, Version};
use pool::{Pool, Slot};
use server::Server;
use tokio_rustls::TlsConnector;

use crate::config::Endpoint;
use crate::net::grpc::{ACCEPT_ENCODING, GRPC, IDENTITY};
use crate::policy::Rpc;

pub(crate) struct Upstream {
    /// Its endpoints as the config has them, for messages.
    pub(crate) address: String,
    pub(crate) credentials: Credentials,
    servers: Arc<[Server]>,
    /// One for each worker thread, so that a call never crosses threads.
    pools: Vec<Arc<Pool>>,
    down: AtomicBool,
}

/// A call in flight.
pub(crate) struct Call {
    pub(crate) request: SendStream<Bytes>,
    pub(crate) response: ResponseFuture,
    slot: Slot,
}

impl Call {
    /// Makes this call's address the last choice for other calls for a few seconds.
    pub(crate) fn avoid_address(&self) {
        self.slot.avoid();
    }
}

impl Upstream {
    /// `tls` is for those of `endpoints` that ask for it.
    pub(crate) fn new(
        endpoints: &[Endpoint],
        tls: Option<&TlsConnector>,
        credentials: Credentials,
        workers: usize,
    ) -> Result<Self> {
        let servers = endpoints.iter().map(|endpoint| Server::new(endpoint, tls));
        Ok(Self::of(
            servers.collect::<Result<_>>()?,
            credentials,
            workers,
        ))
    }

    fn of(servers: Arc<[Server]>, credentials: Credentials, workers: usize) -> Self {
        let names: Vec<_> = servers.iter().map(Server::to_string).collect();
        Self {
            address: names.join(", "),
            credentials,
            pools: (0..workers)
                .map(|_| Pool::new(Arc::clone(&servers)))
                .collect(),
            servers,
            down: AtomicBool::new(false),
        }
    }

    /// For the probe: resolves each endpoint, and returns for each a separate `Upstream` per IP
    /// address. An endpoint with fewer than two addresses gives one `Upstream` for the endpoint
    /// itself.
    pub(crate) async fn by_address(&self) -> Vec<Vec<Self>> {
        let alone = |server| Self::of(Arc::new([server]), self.credentials.clone(), 1);
        let mut all = Vec::new();
        for server in self.servers.iter() {
            all.push(match server.look_up().await {
                Ok(found) if found.len() > 1 => (found.into_iter())
                    .map(|address| alone(server.pinned(Some(address))))
                    .collect(),
                _ => vec![alone(server.pinned(None))],
            });
        }
        all
    }

    /// Connects, without making a call.
    pub(crate) async fn connect(&self, worker: usize) -> std::result::Result<(), String> {
        self.pools[worker].wait_for_slot().await.map(drop)
    }

    /// Starts a call with `metadata` and the gate's credentials.
    pub(crate) async fn call(
        &self,
        worker: usize,
        rpc: Rpc,
        mut metadata: HeaderMap,
    ) -> std::result::Result<Call, String> {
        metadata.insert(ACCEPT_ENCODING, IDENTITY);
        metadata.insert(CONTENT_TYPE, GRPC);
        metadata.insert(TE, HeaderValue::from_static("trailers"));
        self.credentials.add_to(&mut metadata);

        let pool = &self.pools[worker];
        let mut slot = match pool.free_slot() {
            Some(slot) => slot,
            None => Box::pin(pool.wait_for_slot()).await?,
        };
        let mut request = Request::new(());
        *request.method_mut() = Method::POST;
        *request.version_mut() = Version::HTTP_2;
        *request.uri_mut() = self.servers[slot.server].uri(rpc);
        *request.headers_mut() = metadata;
        let (response, request) = (slot.connection.sender)
            .send_request(request, false)
            .map_err(|error| error.to_string())?;
        Ok(Call {
            request,
            response,
            slot,
        })
    }

    /// Records whether the last call failed, and returns whether that is a change.
    pub(crate) fn set_down(&self, down: bool) -> bool {
        self.down.load(Relaxed) != down && self.down.swap(down, Relaxed) != down
    }

    pub(crate) fn addresses_down(&self) -> usize {
        self.servers.iter().map(Server::addresses_down).sum()
    }
}
