//! The one HTTP server: it injects faults, hands each call to its mock, and logs it.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use bytes::Bytes;

use crate::cell;
use crate::mocks::aws::{self, Aws};
use crate::mocks::github::{self, Github};
use crate::mocks::google::{self, Google};
use crate::mocks::issuer;
use crate::plumbing::behavior::Behavior;
use crate::plumbing::fault::{self, Fault, Faults, deliver};
use crate::plumbing::log::Log;
use crate::plumbing::{Answer, Background, Endpoint, Issued, Reply, Request, lock};

const BODY_LIMIT: usize = 64 << 20;

/// The state of every mock, with the pending faults and the call log.
pub(crate) struct MockState {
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

impl MockState {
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

pub(crate) fn start(listener: TcpListener, world: Arc<Mutex<MockState>>) -> io::Result<Background> {
    let routes = axum::Router::new().fallback(serve).with_state(world);
    Background::serve(listener, |listener| {
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        axum::serve(listener, routes).into_future()
    })
}

async fn serve(
    State(world): State<Arc<Mutex<MockState>>>,
    request: axum::extract::Request,
) -> Response {
    let (parts, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, BODY_LIMIT).await else {
        return Reply::text(413, "The body is cut off, or larger than 64 MiB.").into_response();
    };
    let mut request = Request::new(parts, body, lock(&world).behavior.clone());
    let endpoint = request.call.endpoint;
    let fault = lock(&world).faults.take(endpoint);
    let reply = match fault.as_ref().and_then(|fault| fault.reply(endpoint)) {
        Some(injected) => injected,
        None => answer(&world, &mut request)
            .await
            .unwrap_or_else(|refusal| refusal),
    };
    request.call.status = reply.status;
    request.call.injected = fault.is_some();
    lock(&world).log.record(request.call);
    if let Some(delay) = request.behavior.delays.get(&endpoint) {
        tokio::time::sleep(*delay).await;
    }
    deliver(reply, fault).await
}

async fn answer(world: &Mutex<MockState>, request: &mut Request) -> Answer {
    if matches!(request.call.endpoint, Endpoint::Exchange | Endpoint::Gate) {
        let gate = lock(world).gate.ok_or_else(Reply::not_found)?;
        let issued = lock(world).issued.clone();
        return cell::exchange::relay(gate, &issued, request).await;
    }
    let MockState {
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
        Endpoint::Capabilities
        | Endpoint::ActionCache
        | Endpoint::Cas
        | Endpoint::Bytestream
        | Endpoint::Exchange
        | Endpoint::Gate
        | Endpoint::Unknown => Err(Reply::not_found()),
    }
}

/// Applies faults and delays to the calls of a tenant's cache. Only the calls with a fault are
/// logged.
pub(crate) fn before_cache(world: &Arc<Mutex<MockState>>, cache: axum::Router) -> axum::Router {
    cache.layer(middleware::from_fn_with_state(Arc::clone(world), serve_rpc))
}

async fn serve_rpc(
    State(world): State<Arc<Mutex<MockState>>>,
    request: axum::extract::Request,
    cache: Next,
) -> Response {
    let endpoint = Endpoint::of_rpc(request.uri().path());
    let behavior = lock(&world).behavior.clone();
    if let Some(delay) = behavior.delays.get(&endpoint) {
        tokio::time::sleep(*delay).await;
    }
    let Some(fault) = lock(&world).faults.take(endpoint) else {
        return cache.run(request).await;
    };
    let injected = fault.reply(endpoint);
    let (parts, body) = request.into_parts();
    let mut call = Request::new(parts.clone(), Bytes::new(), behavior).call;
    (call.endpoint, call.injected) = (endpoint, true);
    call.status = injected.as_ref().map_or(200, |reply| reply.status);
    lock(&world).log.record(call);
    let real = cache.run(axum::extract::Request::from_parts(parts, body));
    let reply = match (injected, &fault) {
        (Some(reply), _) => reply,
        // Return the real response itself. Converting it to a `Reply` would lose the trailers,
        // which hold the gRPC status.
        (None, Fault::Delay(delay)) => {
            tokio::time::sleep(*delay).await;
            return real.await;
        }
        (None, _) => {
            let messages = axum::body::to_bytes(real.await.into_body(), usize::MAX).await;
            Reply::new(200, fault::GRPC, messages.unwrap_or_default())
        }
    };
    deliver(reply, Some(fault)).await
}
