//! One endpoint of a backend: finding its addresses, and connecting to one.

use std::collections::BTreeSet;
use std::error::Error;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use http::Uri;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::Host;

use crate::base::lock;
use crate::config::Endpoint;
use crate::net::batched::{Batched, Io};
use crate::net::socket::{self, FRAME_BYTES, MAX_HEADER_BYTES, MAX_STREAMS, STREAM_WINDOW};
use crate::policy::Rpc;

/// The timeout of a DNS lookup, and that of connecting.
pub(super) const STEP_TIME: Duration = Duration::from_secs(5);

type Failure = Box<dyn Error + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

pub(super) struct Server {
    endpoint: Endpoint,
    tls: Option<TlsConnector>,
    /// Indexed by `Rpc`.
    uris: Vec<Uri>,
    /// If set, the only address that is used, in place of a lookup.
    only: Option<Address>,
    /// The addresses at which the last attempt to connect failed.
    down: Mutex<BTreeSet<Address>>,
}

impl Server {
    pub(super) fn new(
        endpoint: &Endpoint,
        tls: Option<&TlsConnector>,
    ) -> hallpass_core::Result<Self> {
        let origin = match endpoint {
            Endpoint::Tcp { tls, host, port } => {
                format!("{}://{host}:{port}", if *tls { "https" } else { "http" })
            }
            Endpoint::Unix(_) => "http://localhost".to_owned(),
        };
        let uris = Rpc::ALL
            .iter()
            .map(|rpc| format!("{origin}{}", rpc.path()).parse());
        let uris = uris.collect::<Result<_, _>>().map_err(|_| {
            hallpass_core::Error::invalid(
                format!("{endpoint} has no usable host"),
                "correct `upstream`",
            )
        })?;
        Ok(Self {
            endpoint: endpoint.clone(),
            tls: tls.filter(|_| endpoint.has_tls()).cloned(),
            uris,
            only: None,
            down: Mutex::default(),
        })
    }

    /// A copy that connects to `only`, if that is given.
    pub(super) fn pinned(&self, only: Option<Address>) -> Self {
        Self {
            endpoint: self.endpoint.clone(),
            tls: self.tls.clone(),
            uris: self.uris.clone(),
            only,
            down: Mutex::default(),
        }
    }

    pub(super) fn uri(&self, rpc: Rpc) -> Uri {
        self.uris[rpc as usize].clone()
    }

    /// Resolves the endpoint. A result with no address is an error.
    pub(super) async fn look_up(&self) -> Result<BTreeSet<Address>, String> {
        let found: BTreeSet<_> = match (&self.only, &self.endpoint) {
            (Some(only), _) => [only.clone()].into(),
            (None, Endpoint::Unix(path)) => [Address::Unix(path.clone())].into(),
            (None, Endpoint::Tcp { host, port, .. }) => {
                let lookup = async { Ok(tokio::net::lookup_host((bare(host), *port)).await?) };
                in_time(lookup).await?.map(Address::Tcp).collect()
            }
        };
        lock(&self.down).retain(|address| found.contains(address));
        if found.is_empty() {
            return Err("its name has no address".to_owned());
        }
        Ok(found)
    }

    pub(super) async fn connect(&self, address: &Address) -> Result<SendRequest<Bytes>, String> {
        in_time(async {
            match address {
                Address::Tcp(address) => self.connect_tcp(*address).await,
                #[cfg(unix)]
                Address::Unix(path) => {
                    handshake(tokio::net::UnixStream::connect(path).await?).await
                }
                #[cfg(not(unix))]
                Address::Unix(_) => Err("this system has no unix sockets".into()),
            }
        })
        .await
    }

    async fn connect_tcp(&self, address: SocketAddr) -> Result<SendRequest<Bytes>, Failure> {
        let stream = TcpStream::connect(address).await?;
        socket::tune(&stream);
        match (&self.tls, &self.endpoint) {
            (Some(tls), Endpoint::Tcp { host, .. }) => {
                let stream = Batched::under_tls(stream);
                handshake(tls.connect(bare(host).try_into()?, stream).await?).await
            }
            _ => handshake(stream).await,
        }
    }

    /// Records whether connecting to `address` failed, and returns whether that is a change.
    pub(super) fn set_down(&self, address: &Address, down: bool) -> bool {
        match down {
            true => lock(&self.down).insert(address.clone()),
            false => lock(&self.down).remove(address),
        }
    }

    pub(super) fn addresses_down(&self) -> usize {
        lock(&self.down).len()
    }

    /// The endpoint for messages, with the IP address added if the endpoint is a host name.
    pub(super) fn describe(&self, address: Option<&Address>) -> String {
        match (&self.endpoint, address) {
            (
                Endpoint::Tcp {
                    host: Host::Domain(_),
                    ..
                },
                Some(Address::Tcp(address)),
            ) => {
                format!("{} at {}", self.endpoint, address.ip())
            }
            (endpoint, _) => endpoint.to_string(),
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(self.only.as_ref()))
    }
}

/// The host without the brackets that a URL puts around an IPv6 address.
fn bare(host: &Host) -> String {
    host.to_string().replace(['[', ']'], "")
}

async fn in_time<T>(step: impl Future<Output = Result<T, Failure>>) -> Result<T, String> {
    match tokio::time::timeout(STEP_TIME, step).await {
        Ok(ended) => ended.map_err(|cause| cause.to_string()),
        Err(_) => Err("it didn't answer in time".to_owned()),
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
        // h2 counts these resets over a connection's whole life, and many callers share this
        // connection.
        .max_local_error_reset_streams(None)
        .handshake(io)
        .await?;
    // Send a ping. Its answer proves that this is a live HTTP/2 server, and arrives after the
    // server's SETTINGS frame.
    if let Some(mut pings) = connection.ping_pong() {
        tokio::select! {
            ended = cork.drive(&mut connection) => return Err(ended?.err().map_or("it closed the connection".into(), Failure::from)),
            answer = pings.ping(h2::Ping::opaque()) => answer.map(|_| ())?,
        }
    }
    tokio::spawn(async move { cork.drive(connection).await });
    Ok(sender)
}
