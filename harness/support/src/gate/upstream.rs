//! A backend that records its calls and answers as their `x-script` metadata says.
//!
//! | `x-script` | Behaviour |
//! |---|---|
//! | none | reads the request, then sends one message |
//! | `early` | answers after the first message |
//! | `hold` | sends one message, and its status only once released |
//! | `deaf` | reads nothing until released |
//! | `flood` | sends messages until the call is cancelled |
//! | `fail` | answers FAILED_PRECONDITION with details |
//! | `reset` | sends one message, then resets the stream |
//! | `http` | answers 502 as a web server would |
//! | `quote` | answers UNAUTHENTICATED, and quotes the `authorization` that it got |
//! | `echo` | sends each message back as it comes |
//! | `quiet` | as with none, but isn't recorded |

use std::future::poll_fn;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Request, Response};
use prost::Message;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::client::{send_paced, take_messages};
use super::rpc::Operation;
use super::{Io, Server, frame};

#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub path: String,
    pub metadata: HeaderMap,
    pub messages: Vec<Vec<u8>>,
    /// Whether the request came to a clean end.
    pub complete: bool,
}

/// From a call's path and first message to its answer.
type Service = dyn Fn(&str, &[u8]) -> Result<Vec<u8>, tonic::Code> + Send + Sync;

#[derive(Default)]
pub struct State {
    calls: Mutex<Vec<Seen>>,
    /// The message that it answers with.
    pub answer: Mutex<Vec<u8>>,
    /// If set, this function computes the answers.
    pub service: Mutex<Option<Arc<Service>>>,
    pub in_flight: AtomicUsize,
    pub flooded_bytes: AtomicUsize,
    released: watch::Sender<bool>,
    down: watch::Sender<bool>,
    /// If set, the server accepts connections but never sends anything.
    pub mute: AtomicBool,
    /// While set, every call gets this status and no message.
    pub refusal: Mutex<Option<tonic::Code>>,
}

pub struct Upstream {
    pub state: Arc<State>,
    server: Server,
}

impl Upstream {
    /// The name of the operation that it answers with unless told otherwise.
    pub const OPERATION: &str = "backend/operations/7";

    pub fn start() -> Self {
        Self::with_tls(None)
    }

    pub fn with_tls(tls: Option<TlsAcceptor>) -> Self {
        Self::at(([127, 0, 0, 1], 0).into(), tls)
    }

    pub fn at(address: SocketAddr, tls: Option<TlsAcceptor>) -> Self {
        let state = Arc::<State>::default();
        let shared = Arc::clone(&state);
        Self {
            state,
            server: Server::at(address, tls, move |io| serve(io, Arc::clone(&shared))),
        }
    }

    /// Also serves on a unix socket, until the test ends.
    pub fn listen_at(&self, path: &Path) {
        let listener = tokio::net::UnixListener::bind(path).unwrap();
        let state = Arc::clone(&self.state);
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(Box::new(stream), Arc::clone(&state)));
            }
        });
    }

    pub fn connections(&self) -> usize {
        self.state.down.receiver_count()
    }

    pub fn port(&self) -> u16 {
        self.server.address.port()
    }

    pub fn url(&self) -> String {
        format!("grpc://{}", self.server.address)
    }

    /// The calls whose requests have ended since the last time.
    pub fn take_calls(&self) -> Vec<Seen> {
        std::mem::take(&mut self.state.calls.lock().unwrap())
    }

    /// Waits for one call, which must be the only one.
    #[track_caller]
    pub fn only_call(&self) -> Seen {
        crate::wait_until("the upstream is called", || {
            !self.state.calls.lock().unwrap().is_empty()
        });
        let [call] = self.take_calls().try_into().unwrap();
        call
    }

    pub fn wait_for_in_flight(&self, count: usize) {
        crate::wait_until("the upstream's calls settle", || {
            self.state.in_flight.load(SeqCst) == count
        });
    }

    pub fn release(&self) {
        self.state.released.send_replace(true);
    }

    /// While it is down it closes every connection, old or new.
    pub fn set_down(&self, down: bool) {
        self.state.down.send_replace(down);
    }
}

async fn serve(io: Box<dyn Io>, state: Arc<State>) {
    let mut down = state.down.subscribe();
    let calls = async {
        if state.mute.load(SeqCst) {
            std::future::pending::<()>().await;
        }
        let handshake = h2::server::Builder::new()
            .initial_connection_window_size(1 << 30)
            .max_concurrent_streams(100)
            .handshake(io);
        let mut connection = handshake.await.ok()?;
        while let Ok((request, respond)) = connection.accept().await? {
            let state = Arc::clone(&state);
            state.in_flight.fetch_add(1, SeqCst);
            tokio::spawn(async move {
                answer(request, respond, &state).await;
                state.in_flight.fetch_sub(1, SeqCst);
            });
        }
        Some(())
    };
    tokio::select! {
        biased;
        _ = down.wait_for(|down| *down) => {}
        _ = calls => {}
    }
}

async fn answer(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    state: &State,
) -> Option<()> {
    let (head, mut body) = request.into_parts();
    let script = head
        .headers
        .get("x-script")
        .map_or("", |name| name.to_str().unwrap());
    let released = async || {
        drop(
            state
                .released
                .subscribe()
                .wait_for(|released| *released)
                .await,
        )
    };
    if script == "deaf" {
        released().await;
    }
    if script == "echo" {
        return echo(body, respond).await;
    }
    let mut seen = Seen {
        path: head.uri.path().into(),
        metadata: head.headers.clone(),
        ..Seen::default()
    };
    let mut bytes = Vec::new();
    while script != "early" || seen.messages.is_empty() {
        let chunk = body.data().await;
        seen.complete = chunk.is_none();
        let Some(Ok(chunk)) = chunk else { break };
        body.flow_control().release_capacity(chunk.len()).ok()?;
        bytes.extend_from_slice(&chunk);
        seen.messages.extend(take_messages(&mut bytes));
    }
    let mut message = state.answer.lock().unwrap().clone();
    if message.is_empty() && seen.path.contains("Execution/") {
        message = Operation {
            name: Upstream::OPERATION.into(),
            ..Default::default()
        }
        .encode_to_vec();
    }
    let mut refusal = *state.refusal.lock().unwrap();
    if let Some(service) = &*state.service.lock().unwrap() {
        match service(&seen.path, &seen.messages[0]) {
            Ok(answer) => message = answer,
            Err(code) => refusal = Some(code),
        }
    }
    if script != "quiet" {
        state.calls.lock().unwrap().push(seen);
    }

    let mut refusal = refusal.map(|code| tonic::Status::new(code, ""));
    if script == "quote" {
        let given = head.headers["authorization"].to_str().unwrap();
        let message = format!("{} is wrong", given.rsplit(' ').next().unwrap());
        let mut status = tonic::Status::with_details(
            tonic::Code::Unauthenticated,
            &message,
            message.clone().into(),
        );
        status
            .metadata_mut()
            .insert("x-got", given.parse().unwrap());
        refusal = Some(status);
    }
    if script == "quote-in-details" {
        let details = head.headers["authorization"].as_bytes().to_vec().into();
        let code = tonic::Code::Unauthenticated;
        refusal = Some(tonic::Status::with_details(code, "wrong", details));
    }
    if let Some(status) = refusal {
        return respond
            .send_response(status.into_http(), true)
            .ok()
            .map(drop);
    }
    let status = if script == "http" { 502 } else { 200 };
    let response = Response::builder()
        .status(status)
        .header("content-type", "application/grpc")
        .header("x-header", "h");
    let mut stream = respond
        .send_response(response.body(()).unwrap(), false)
        .ok()?;
    send_paced(&mut stream, frame(&message).into()).await?;
    let mut status = tonic::Status::ok("");
    match script {
        "hold" => tokio::select! {
            () = released() => {}
            _ = poll_fn(|cx| stream.poll_reset(cx)) => return None,
        },
        "flood" => loop {
            send_paced(&mut stream, frame(&[0; 1 << 16]).into()).await?;
            state.flooded_bytes.fetch_add(1 << 16, SeqCst);
        },
        "fail" => {
            status = tonic::Status::with_details(
                tonic::Code::FailedPrecondition,
                "blob missing: 100%",
                "details".into(),
            )
        }
        "reset" => return None,
        _ => {}
    }
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).unwrap();
    trailers.insert("x-trailer", "t".parse().unwrap());
    stream.send_trailers(trailers).ok()
}

async fn echo(mut body: RecvStream, mut respond: SendResponse<Bytes>) -> Option<()> {
    let response = Response::builder().header("content-type", "application/grpc");
    let mut stream = respond
        .send_response(response.body(()).unwrap(), false)
        .ok()?;
    while let Some(chunk) = body.data().await {
        let chunk = chunk.ok()?;
        body.flow_control().release_capacity(chunk.len()).ok()?;
        send_paced(&mut stream, chunk).await?;
    }
    let mut trailers = HeaderMap::new();
    tonic::Status::ok("").add_header(&mut trailers).unwrap();
    stream.send_trailers(trailers).ok()
}
