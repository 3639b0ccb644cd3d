//! A tenant's backend, and each worker's connections to it.

use std::error::Error;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use hallpass_core::Context;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION, TE};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, Version};

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::base::lock;
use crate::config::TenantEntry;
use crate::net::batched::{Batched, Io};
use crate::net::grpc::{ACCEPT_ENCODING, GRPC, IDENTITY};
use crate::net::socket::{self, FRAME_BYTES, MAX_HEADER_BYTES, MAX_STREAMS, STREAM_WINDOW};
use crate::net::tls;
use crate::policy::{Rpc, Tenant};

const CONNECT_TIME: Duration = Duration::from_secs(5);

type Failure = Box<dyn Error + Send + Sync>;

pub(crate) struct Upstream {
    /// The name that the backend knows the tenant by.
    pub(crate) instance: String,
    pub(crate) api_2_0: bool,
    pub(crate) address: String,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    /// By `Rpc`.
    uris: Vec<Uri>,
    /// By worker, so that a call never crosses threads.
    pools: Vec<Pool>,
    down: AtomicBool,
}

#[derive(Default)]
struct Pool {
    connections: Mutex<Vec<Connection>>,
    /// Held while connecting. It keeps the last failure, which those who waited for it share.
    connecting: tokio::sync::Mutex<Option<(Instant, String)>>,
}

#[derive(Clone)]
struct Connection {
    sender: SendRequest<Bytes>,
    /// One clone for each call in flight.
    seat: Arc<()>,
}

/// A call in flight.
pub(crate) struct Call {
    pub(crate) request: SendStream<Bytes>,
    pub(crate) response: ResponseFuture,
    _seat: Arc<()>,
}

impl Upstream {
    pub(crate) fn new(
        cx: &Context,
        folder: &Path,
        tenant: &Tenant,
        entry: &TenantEntry,
        workers: usize,
    ) -> hallpass_core::Result<Self> {
        let endpoint = &entry.upstream;
        let scheme = if endpoint.tls { "https" } else { "http" };
        let uri = |rpc: &Rpc| {
            format!(
                "{scheme}://{}:{}{}",
                endpoint.host,
                endpoint.port,
                rpc.path()
            )
            .parse()
        };
        let uris = Rpc::ALL
            .iter()
            .map(uri)
            .collect::<Result<_, _>>()
            .map_err(|_| {
                hallpass_core::Error::invalid(
                    format!("{endpoint} has no usable host"),
                    "correct `upstream`",
                )
            })?;
        Ok(Self {
            instance: entry.instance(tenant).to_owned(),
            api_2_0: entry.advertise_api_2_0,
            address: endpoint.to_string(),
            host: endpoint.host.to_string().replace(['[', ']'], ""),
            port: endpoint.port,
            tls: endpoint
                .tls
                .then(|| connector(cx, folder, entry))
                .transpose()?,
            uris,
            pools: (0..workers).map(|_| Pool::default()).collect(),
            down: AtomicBool::new(false),
        })
    }

    /// Starts a call with the caller's metadata, less its credentials.
    pub(crate) async fn call(
        &self,
        worker: usize,
        rpc: Rpc,
        mut metadata: HeaderMap,
    ) -> Result<Call, String> {
        for name in [AUTHORIZATION, PROXY_AUTHORIZATION, HOST, CONTENT_LENGTH] {
            metadata.remove(name);
        }
        metadata.remove("grpc-encoding");
        metadata.insert(ACCEPT_ENCODING, IDENTITY);
        metadata.insert(CONTENT_TYPE, GRPC);
        metadata.insert(TE, HeaderValue::from_static("trailers"));
        let mut request = Request::new(());
        *request.method_mut() = Method::POST;
        *request.version_mut() = Version::HTTP_2;
        *request.uri_mut() = self.uris[rpc as usize].clone();
        *request.headers_mut() = metadata;

        let pool = &self.pools[worker];
        let Connection { mut sender, seat } = match pool.free_connection() {
            Some(connection) => connection,
            None => Box::pin(self.add_connection(pool)).await?,
        };
        let (response, request) = sender
            .send_request(request, false)
            .map_err(|error| error.to_string())?;
        Ok(Call {
            request,
            response,
            _seat: seat,
        })
    }

    /// Notes how a call went, and says whether that is news.
    pub(crate) fn set_down(&self, down: bool) -> bool {
        self.down.load(Relaxed) != down && self.down.swap(down, Relaxed) != down
    }

    async fn add_connection(&self, pool: &Pool) -> Result<Connection, String> {
        let asked = Instant::now();
        let mut last_failure = pool.connecting.lock().await;
        if let Some(connection) = pool.free_connection() {
            return Ok(connection);
        }
        if let Some((_, cause)) = last_failure.as_ref().filter(|(when, _)| *when >= asked) {
            return Err(cause.clone());
        }
        let connected = tokio::time::timeout(CONNECT_TIME, self.connect()).await;
        match connected.unwrap_or_else(|_| Err("it didn't answer in time".into())) {
            Ok(sender) => {
                let connection = Connection {
                    sender,
                    seat: Arc::new(()),
                };
                lock(&pool.connections).push(connection.clone());
                Ok(connection)
            }
            Err(cause) => Err(last_failure
                .insert((Instant::now(), cause.to_string()))
                .1
                .clone()),
        }
    }

    async fn connect(&self) -> Result<SendRequest<Bytes>, Failure> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket::tune(&stream);
        match &self.tls {
            Some(tls) => handshake(tls.connect(self.host.clone().try_into()?, stream).await?).await,
            None => handshake(stream).await,
        }
    }
}

fn connector(
    cx: &Context,
    folder: &Path,
    entry: &TenantEntry,
) -> hallpass_core::Result<TlsConnector> {
    let path = |file: &Option<String>| file.as_ref().map(|file| folder.join(file));
    let own = entry
        .upstream_cert_file
        .as_deref()
        .zip(entry.upstream_key_file.as_deref());
    let ca_file = path(&entry.upstream_ca_file).or_else(|| cx.path("SSL_CERT_FILE"));
    tls::connector(&entry.upstream, ca_file.as_deref(), folder, own)
}

impl Pool {
    fn free_connection(&self) -> Option<Connection> {
        let mut connections = lock(&self.connections);
        let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
        // The pool's own handle never sends, so it is ready unless the connection is closing.
        connections.retain_mut(|open| {
            !matches!(
                open.sender.poll_ready(&mut cx),
                std::task::Poll::Ready(Err(_))
            )
        });
        let has_room = |open: &&Connection| {
            let seats = open
                .sender
                .current_max_send_streams()
                .clamp(1, MAX_STREAMS as usize);
            Arc::strong_count(&open.seat) <= seats
        };
        connections.iter().find(has_room).cloned()
    }
}

async fn handshake(io: impl Io) -> Result<SendRequest<Bytes>, Failure> {
    let io = Batched::new(Box::new(io), &[]);
    let cork = io.cork();
    let (sender, mut connection) = h2::client::Builder::new()
        .initial_window_size(STREAM_WINDOW)
        // Room for every stream's window, so that callers who don't read can't stall the others.
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS * 2)
        .max_frame_size(FRAME_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .enable_push(false)
        // The limit counts over a connection's whole life, and many callers share this one.
        .max_local_error_reset_streams(None)
        .handshake(io)
        .await?;
    // The answer to a ping shows that this is a live HTTP/2 server, and follows its settings.
    if let Some(mut pings) = connection.ping_pong() {
        tokio::select! {
            ended = cork.drive(&mut connection) => return Err(ended?.err().map_or("it closed the connection".into(), Failure::from)),
            answer = pings.ping(h2::Ping::opaque()) => answer.map(|_| ())?,
        }
    }
    tokio::spawn(async move { cork.drive(connection).await });
    Ok(sender)
}
