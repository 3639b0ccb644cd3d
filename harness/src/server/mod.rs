//! The one HTTP server: it injects faults, hands each call to its mock, and logs it.

mod background;
mod reply;
mod request;

use std::io;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

pub(crate) use background::Background;
pub(crate) use reply::{Answer, Reply};
pub(crate) use request::{Fields, Request};

use crate::world::World;
use crate::{Endpoint, Fault, aws, cell, fault, github, google, issuer, lock};

const BODY_LIMIT: usize = 64 << 20;
const PROXY_PAGE: &str = "<!DOCTYPE html>\n<html>\n<head><title>Proxy notice</title></head>\n\
    <body>\n<h1>Sign in to this network</h1>\n</body>\n</html>\n";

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
    let mut request = Request::new(parts, body);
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
    deliver(reply, fault).await
}

async fn answer(world: &Mutex<World>, request: &mut Request) -> Answer {
    if request.call.endpoint == Endpoint::Exchange {
        return cell::exchange::relay(world, request).await;
    }
    let world = &mut *lock(world);
    match request.call.endpoint {
        Endpoint::Authorize => google::consent::authorize(world, request),
        Endpoint::Token => google::oauth::token(world, request),
        Endpoint::Revoke => google::oauth::revoke(world, request),
        Endpoint::Tokeninfo => google::info::tokeninfo(world, request),
        Endpoint::Userinfo => google::info::userinfo(world, request),
        Endpoint::Jwks => issuer::jwks(request),
        Endpoint::Sts => google::sts::serve(world, request),
        Endpoint::Iam => google::iam::serve(world, request),
        Endpoint::SecretManager => google::secret_manager::access(world, request),
        Endpoint::Metadata | Endpoint::MetadataToken => google::metadata::serve(world, request),
        Endpoint::Storage => google::storage::serve(world, request),
        Endpoint::Aws => aws::metadata(world, request),
        Endpoint::Github => github::id_token(world, request),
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
