//! A tenant that floods the gate or stalls its calls, and that tenant's backend.
//!
//! Both run only when their core is otherwise idle. The other tenant therefore measures delays in
//! the gate, and not competition for the load generator's CPU.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{Request, Response};
use tokio::net::TcpStream;
use tokio::sync::oneshot;

use crate::backend;
use crate::http2::message;
use crate::load::{self, GET_ACTION_RESULT, HASH, READ, WRITE};

pub(crate) const TENANT: &str = "spoke-noisy";
const UNANSWERED: &str = "/build.bazel.remote.execution.v2.Execution/Execute";
const STREAMS: usize = 250;
const BLOB_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Small calls, each made again as soon as it is answered or refused.
    Flood,
    /// Small calls that the backend never answers.
    Unanswered,
    /// Downloads that the caller never reads.
    UnreadDownloads,
    /// Uploads that the backend never reads.
    UnreadUploads,
    /// Requests that stop a quarter of the way through a message of 1 MiB.
    HalfSent,
}

#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) started: AtomicUsize,
    /// Answered or refused.
    pub(crate) ended: AtomicUsize,
    /// The number of calls and chunks sent. It stops rising once every call has stalled.
    pub(crate) progress: AtomicUsize,
}

/// The tenant's callers. Dropping it closes their connections.
pub(crate) struct Noise {
    pub(crate) counts: Arc<Counts>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Noise {
    pub(crate) fn start(gate: SocketAddr, token: &str, kind: Kind, calls: usize) -> Self {
        let (counts, (stop, stopped)) = (Arc::<Counts>::default(), oneshot::channel());
        let (shared, bearer) = (Arc::clone(&counts), format!("Bearer {token}"));
        let thread = std::thread::spawn(move || {
            give_way();
            crate::runtime().block_on(async {
                for _ in 0..calls / STREAMS {
                    let caller = Caller {
                        sender: connect(gate).await,
                        bearer: bearer.parse().unwrap(),
                        counts: Arc::clone(&shared),
                    };
                    for _ in 0..STREAMS {
                        tokio::spawn(caller.clone().misbehave(kind));
                    }
                }
                let _ = stopped.await;
            });
        });
        Self {
            counts,
            running: Some((stop, thread)),
        }
    }
}

impl Drop for Noise {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            thread.join().unwrap();
        }
    }
}

/// Gives this thread the idle scheduling class.
fn give_way() {
    let thread = std::fs::read_link("/proc/thread-self").unwrap();
    let mut chrt = Command::new("chrt");
    chrt.args(["--idle", "--pid", "0"])
        .arg(thread.file_name().unwrap());
    assert!(chrt.status().unwrap().success());
}

async fn connect(gate: SocketAddr) -> SendRequest<Bytes> {
    let socket = TcpStream::connect(gate).await.unwrap();
    socket.set_nodelay(true).unwrap();
    let (sender, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    sender
}

#[derive(Clone)]
struct Caller {
    sender: SendRequest<Bytes>,
    bearer: http::HeaderValue,
    counts: Arc<Counts>,
}

impl Caller {
    async fn open(&self, path: &str) -> Option<(ResponseFuture, SendStream<Bytes>)> {
        let request = Request::post(format!("http://localhost{path}"))
            .header("content-type", "application/grpc")
            .header("authorization", &self.bearer);
        let mut sender = self.sender.clone().ready().await.ok()?;
        self.counts.started.fetch_add(1, Relaxed);
        self.counts.progress.fetch_add(1, Relaxed);
        sender.send_request(request.body(()).unwrap(), false).ok()
    }

    async fn misbehave(self, kind: Kind) {
        loop {
            let connected = self.call(kind).await.is_some();
            self.counts.ended.fetch_add(1, Relaxed);
            if kind != Kind::Flood || !connected {
                return;
            }
        }
    }

    /// Returns when the call is over.
    async fn call(&self, kind: Kind) -> Option<()> {
        let blob = format!("blobs/{HASH}/{BLOB_BYTES}");
        let named = |name: String| Bytes::from(message(&[(1, name.as_bytes())]));
        match kind {
            Kind::Flood | Kind::Unanswered => {
                let path = if kind == Kind::Flood {
                    GET_ACTION_RESULT
                } else {
                    UNANSWERED
                };
                let (response, mut request) = self.open(path).await?;
                let _ = request.send_data(load::small_request(TENANT).into(), true);
                let mut body = response.await.ok()?.into_body();
                while let Some(Ok(data)) = body.data().await {
                    body.flow_control().release_capacity(data.len()).ok()?;
                }
            }
            Kind::UnreadDownloads => {
                let (response, mut request) = self.open(READ).await?;
                let _ = request.send_data(named(format!("{TENANT}/{blob}")), true);
                if !response.await.ok()?.body().is_end_stream() {
                    let _ = poll_fn(|cx| request.poll_reset(cx)).await;
                }
            }
            Kind::UnreadUploads => {
                let (response, mut request) = self.open(WRITE).await?;
                let _ = request.send_data(named(format!("{TENANT}/uploads/1/{blob}")), false);
                tokio::select! {
                    _ = response => {}
                    _ = pour(&mut request, usize::MAX, &self.counts) => {}
                }
            }
            Kind::HalfSent => {
                let (response, mut request) = self.open(GET_ACTION_RESULT).await?;
                let _ = request.send_data(Bytes::from_static(&[0, 0, 0x10, 0, 0]), false);
                pour(&mut request, 4, &self.counts).await;
                let _ = response.await;
            }
        }
        Some(())
    }
}

/// Sends `chunks` messages of a blob's data, as fast as the other side takes them.
async fn pour(stream: &mut SendStream<Bytes>, chunks: usize, counts: &Counts) -> Option<()> {
    static CHUNK: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(backend::chunk);
    for _ in 0..chunks {
        stream.reserve_capacity(CHUNK.len());
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
        }
        stream.send_data(Bytes::from_static(&CHUNK), false).ok()?;
        counts.progress.fetch_add(1, Relaxed);
    }
    Some(())
}

/// A backend that answers lookups, sends endless downloads, reads no upload and runs no action.
pub(crate) fn start_backend() -> SocketAddr {
    backend::listen(give_way, |socket| async {
        socket.set_nodelay(true).ok()?;
        let mut connection = h2::server::handshake(socket).await.ok()?;
        loop {
            let (request, respond) = connection.accept().await?.ok()?;
            tokio::spawn(answer(request, respond));
        }
    })
}

async fn answer(request: Request<RecvStream>, mut respond: SendResponse<Bytes>) -> Option<()> {
    let head = Response::builder().header("content-type", "application/grpc");
    let head = head.body(()).unwrap();
    match request.uri().path() {
        WRITE | UNANSWERED => poll_fn(|cx| respond.poll_reset(cx)).await.ok().map(drop),
        READ => {
            let mut body = respond.send_response(head, false).ok()?;
            pour(&mut body, usize::MAX, &Counts::default()).await
        }
        _ => {
            let mut request = request.into_body();
            while let Some(Ok(data)) = request.data().await {
                request.flow_control().release_capacity(data.len()).ok()?;
            }
            let mut body = respond.send_response(head, false).ok()?;
            body.send_data(backend::small_answer().into(), false).ok()?;
            let status = ("grpc-status".parse().unwrap(), 0.into());
            body.send_trailers([status].into_iter().collect()).ok()
        }
    }
}
