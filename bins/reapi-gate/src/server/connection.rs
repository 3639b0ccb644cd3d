//! One caller's connection: TLS if configured, then HTTP/2 or HTTP/1 by its first bytes.

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::Full;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until};

use super::worker::Worker;
use super::{health, routes};
use crate::net::batched::{Batched, Io};
use crate::net::socket::{self, FRAME_BYTES, MAX_HEADER_BYTES, MAX_STREAMS, STREAM_WINDOW};
use crate::proxy::{self, CallerConnection};

/// The time for each step of setting up a connection, and for an HTTP/1 request's head.
const SETUP_TIME: Duration = Duration::from_secs(10);
/// How long a connection that should close gets to finish what it is doing.
const GRACE: Duration = Duration::from_millis(500);
/// The flow-control window of a connection, which bounds its unread data. Each admitted upload adds
/// one stream's window, so that an upload to a slow upstream blocks no other call, while a caller
/// without a token gets no more than this.
const CONNECTION_WINDOW: u32 = 8 << 20;

pub(super) async fn serve(
    worker: &Arc<Worker>,
    stream: std::net::TcpStream,
    peer: IpAddr,
) -> Option<()> {
    let stream = TcpStream::from_std(stream).ok()?;
    socket::tune(&stream);
    let tls = (worker.shared.loaded.load().tls.clone()).filter(|_| !worker.port.is_admin);
    let mut io: Box<dyn Io> = match tls {
        Some(tls) => {
            let handshake = Box::pin(tls.accept(Batched::under_tls(stream)));
            Box::new(setup_step(worker, handshake).await?.ok()?)
        }
        None => Box::new(stream),
    };
    let mut start = [0; 4];
    setup_step(worker, io.read_exact(&mut start)).await?.ok()?;
    let io = Batched::new(io, &start);
    if &start == b"PRI " {
        http2(worker, io, peer).await
    } else {
        http1(worker, io, peer).await
    }
}

/// Waits until the port closes or reaches its connection limit.
async fn closing_or_full(worker: &Worker) {
    tokio::select! {
        () = worker.shared.reached(worker.port.closes_at()) => {}
        () = worker.port.crowded.notified() => {}
    }
}

/// Runs one step of setting up a connection. Gives up after a timeout, or sooner if the port needs
/// the room.
async fn setup_step<T>(worker: &Worker, step: impl Future<Output = T>) -> Option<T> {
    let evicted = async {
        closing_or_full(worker).await;
        sleep(GRACE).await;
    };
    tokio::select! {
        done = step => Some(done),
        () = sleep(SETUP_TIME) => None,
        () = evicted => None,
    }
}

async fn http2(worker: &Arc<Worker>, io: Batched, peer: IpAddr) -> Option<()> {
    let (shared, port) = (&*worker.shared, &*worker.port);
    let cork = io.cork();
    let handshake = h2::server::Builder::new()
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        // A build that is interrupted cancels all its calls at once.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_header_list_size(MAX_HEADER_BYTES)
        .handshake::<_, Bytes>(io);
    let mut connection = setup_step(worker, cork.drive(handshake))
        .await?
        .ok()?
        .ok()?;

    // Whether to close the connection is checked on this timer, and not on every wake-up.
    let mut checks = pin!(sleep(GRACE));
    let mut last_busy = Instant::now();
    let mut crowded = pin!(port.crowded.notified());
    let (mut closing, mut has_served) = (false, false);
    let caller = Arc::new(CallerConnection::new(peer));
    let draining = || *shared.phase.borrow() >= port.closes_at();
    loop {
        let accepted = poll_fn(|cx| match cork.after(connection.poll_accept(cx), cx) {
            Poll::Ready(accepted) => Poll::Ready(Some(accepted)),
            Poll::Pending => checks.as_mut().poll(cx).map(|()| None),
        });
        if let Some(accepted) = accepted.await {
            let Some(accepted) = accepted.ok()? else {
                break;
            };
            let (request, respond) = accepted.ok()?;
            last_busy = Instant::now();
            let kind = request.headers().get(CONTENT_TYPE);
            let is_grpc = kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
            let worker = Arc::clone(worker);
            if !is_grpc {
                tokio::spawn(plain_http2(worker, peer, request, respond));
            } else if port.is_admin || request.uri().path().starts_with(health::PREFIX) {
                tokio::spawn(health::serve(worker, request, respond));
            } else {
                has_served = true;
                let caller = Arc::clone(&caller);
                // Spawning moves a future several times. Boxing this large one first makes those
                // moves cheap.
                tokio::spawn(Box::pin(async move {
                    let loaded = worker.shared.loaded.load_full();
                    proxy::serve(&loaded.proxy, &worker.context, &caller, request, respond).await;
                }));
            }
            continue;
        }
        let now = Instant::now();
        checks.set(sleep_until(now + GRACE));
        connection.set_target_window_size(CONNECTION_WINDOW + caller.uploads() * STREAM_WINDOW);
        if connection.has_streams() {
            last_busy = now;
        }
        let quiet = now - last_busy;
        // During a drain, wait for the peer to close: a response may still be crossing a slow link,
        // and the drain has its own timeout.
        let waits = has_served && draining();
        if closing && quiet >= GRACE && !waits {
            return None;
        }
        let asked_for_room = crowded.as_mut().enable();
        crowded.set(port.crowded.notified());
        let idle =
            quiet >= shared.loaded.load().proxy.idle_time || (asked_for_room && quiet >= GRACE);
        if !closing && (idle || draining()) {
            closing = true;
            connection.graceful_shutdown();
        }
    }
    if has_served && draining() {
        cork.linger().await;
    }
    None
}

async fn plain_http2(
    worker: Arc<Worker>,
    peer: IpAddr,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) {
    let (head, body) = routes::answer(&worker, peer, request.map(Http2Body))
        .await
        .into_parts();
    if let Ok(mut stream) = respond.send_response(Response::from_parts(head, ()), false) {
        let _ = stream.send_data(body, true);
    }
}

async fn http1(worker: &Arc<Worker>, io: Batched, peer: IpAddr) -> Option<()> {
    let busy = AtomicBool::new(false);
    let service = hyper::service::service_fn(|request| async {
        busy.store(true, Relaxed);
        let response = routes::answer(worker, peer, request).await;
        busy.store(false, Relaxed);
        Ok::<_, Infallible>(response.map(Full::new))
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(SETUP_TIME)
        .max_buf_size(MAX_HEADER_BYTES as usize)
        .serve_connection(TokioIo::new(io), service);
    let mut connection = pin!(connection);
    let lifetime = worker.shared.loaded.load().proxy.idle_time;
    tokio::select! {
        ended = connection.as_mut() => return ended.ok(),
        () = closing_or_full(worker) => {}
        // This ends the connection of a peer that never reads its responses.
        () = sleep(lifetime) => {}
    }
    connection.as_mut().graceful_shutdown();
    // This loop ends, because every HTTP route finishes in bounded time.
    while tokio::time::timeout(GRACE, connection.as_mut())
        .await
        .is_err()
        && busy.load(Relaxed)
    {}
    None
}

struct Http2Body(RecvStream);

impl http_body::Body for Http2Body {
    type Data = Bytes;
    type Error = h2::Error;

    // Flow-control credit is never returned, since no route accepts a body as large as the stream's
    // window.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        self.0.poll_data(cx).map_ok(Frame::data)
    }
}
