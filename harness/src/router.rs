//! The one HTTP server: it injects faults, hands each call to its mock, and logs it.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use crate::cell;
use crate::mocks::aws::{self, Aws};
use crate::mocks::github::{self, Github};
use crate::mocks::google::{self, Google};
use crate::mocks::issuer;
use crate::plumbing::behavior::Behavior;
use crate::plumbing::fault::{self, Fault, Faults};
use crate::plumbing::log::Log;
use crate::plumbing::{Answer, Background, Endpoint, Issued, Reply, Request, lock};

const BODY_LIMIT: usize = 64 << 20;
const PROXY_PAGE: &str = "<!DOCTYPE html>\n<html>\n<head><title>Proxy notice</title></head>\n\
    <body>\n<h1>Sign in to this network</h1>\n</body>\n</html>\n";

/// Every mock, and what is kept about the calls to them.
pub(crate) struct World {
    /// The cell's gate, once there is one.
    pub(crate) gate: Option<SocketAddr>,
    pub(crate) behavior: Behavior,
    pub(crate) faults: Faults,
    pub(crate) log: Log,
    pub(crate) issued: Issued,
    pub(crate) google: Google,
    pub(crate) aws: Aws,
    pub(crate) github: Github,
}

impl World {
    /// `base` is `http://127.0.0.1:PORT`.
    pub(crate) fn new(base: String) -> Self {
        let issued = Issued::default();
        Self {
            gate: None,
            behavior: Behavior::default(),
            faults: Faults::default(),
            log: Log::default(),
            google: Google::new(base, issued.clone()),
            aws: Aws::new(issued.clone()),
            github: Github::new(issued.clone()),
            issued,
        }
    }
}

pub(crate) fn start(listener: TcpListener, world: Arc<Mutex<World>>) -> io::Result<Background> {
    let routes = axum::Router::new().fallback(serve).with_state(world);
    Background::serve(listener, |listener| {
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        axum::serve(listener, routes).into_future()
    })
}

async fn serve(
    State(world): State<Arc<Mutex<World>>>,
    request: axum::extract::Request,
) -> Response {
    let (parts, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, BODY_LIMIT).await else {
        return Reply::text(413, "The body is cut off, or larger than 64 MiB.").into_response();
    };
    let mut request = Request::new(parts, body, lock(&world).behavior.clone());
    let endpoint = request.call.endpoint;
    let fault = lock(&world).faults.take(endpoint);
    let reply = match fault {
        Some(Fault::Status(status)) => fault::error(endpoint, status),
        Some(Fault::RetryAfter(seconds)) => {
            fault::error(endpoint, 429).header("retry-after", seconds)
        }
        Some(Fault::Html(status)) => Reply::new(status, "text/html", PROXY_PAGE),
        Some(Fault::Redirect) => fault::error(endpoint, 307).header("location", "/redirected"),
        Some(Fault::Oversized) => fault::error(endpoint, 200),
        Some(Fault::Silence) => Reply::text(0, ""),
        Some(Fault::CutOff | Fault::Disconnect | Fault::Delay(_)) | None => {
            answer(&world, &mut request)
                .await
                .unwrap_or_else(|refusal| refusal)
        }
    };
    request.call.status = reply.status;
    request.call.injected = fault.is_some();
    lock(&world).log.record(request.call);
    if let Some(delay) = request.behavior.delays.get(&endpoint) {
        tokio::time::sleep(*delay).await;
    }
    deliver(reply, fault).await
}

async fn answer(world: &Mutex<World>, request: &mut Request) -> Answer {
    if request.call.endpoint == Endpoint::Exchange {
        let gate = lock(world).gate.ok_or_else(Reply::not_found)?;
        let issued = lock(world).issued.clone();
        return cell::exchange::relay(gate, &issued, request).await;
    }
    let World {
        google,
        aws,
        github,
        ..
    } = &mut *lock(world);
    match request.call.endpoint {
        Endpoint::Authorize => google::consent::authorize(google, request),
        Endpoint::Token => google::oauth::token(google, request),
        Endpoint::Revoke => google::oauth::revoke(google, request),
        Endpoint::Tokeninfo => google::info::tokeninfo(google, request),
        Endpoint::Userinfo => google::info::userinfo(google, request),
        Endpoint::Jwks => issuer::jwks(request),
        Endpoint::Sts => google::sts::serve(google, aws, request),
        Endpoint::Iam => google::iam::serve(google, request),
        Endpoint::SecretManager => google::secret_manager::access(google, request),
        Endpoint::Metadata | Endpoint::MetadataToken => google::metadata::serve(google, request),
        Endpoint::Storage => google::storage::serve(google, request),
        Endpoint::Aws => aws::metadata(aws, request),
        Endpoint::Github => github::id_token(github, request),
        Endpoint::Exchange | Endpoint::Unknown => Err(Reply::not_found()),
    }
}

/// Sends `reply` as badly as `fault` asks.
async fn deliver(reply: Reply, fault: Option<Fault>) -> Response {
    let half = reply.body.slice(..reply.body.len() / 2);
    match fault {
        Some(Fault::Silence) => std::future::pending().await,
        Some(Fault::Delay(delay)) => {
            tokio::time::sleep(delay).await;
            reply.into_response()
        }
        Some(Fault::CutOff) => reply.with_body(half.into()),
        Some(Fault::Disconnect) => {
            let broken = stream::once(async {
                // The server sends what it has when the body makes it wait.
                tokio::task::yield_now().await;
                Err(io::Error::from(io::ErrorKind::ConnectionReset))
            });
            reply.with_body(Body::from_stream(stream::iter([Ok(half)]).chain(broken)))
        }
        Some(Fault::Oversized) => {
            let chunks = stream::repeat(Bytes::from(vec![b'a'; 64 << 10])).take(4096);
            reply.with_body(Body::from_stream(chunks.map(io::Result::Ok)))
        }
        _ => reply.into_response(),
    }
}
