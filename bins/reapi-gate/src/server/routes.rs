//! The routes that are plain HTTP: health, metrics, discovery and the exchange.

use std::error::Error;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::Value;

use super::explain;
use super::health::unready;
use super::loaded::LoadedConfig;
use super::shared::Shared;
use super::worker::Worker;
use crate::audit::Record;
use crate::exchange::{self, Exchange};
use crate::metrics::{Readings, TenantReadings};
use crate::policy::{Reason, Refusal};
use crate::proxy::limits::Activity;

const MAX_FORM_BYTES: usize = 64 << 10;
const FORM_TIME: Duration = Duration::from_secs(10);

/// A larger response is charged to a memory account until it has been sent.
const SMALL_PAGE_BYTES: usize = 1 << 10;
const HTTP_CACHE: &str = "this is a gRPC cache, and it doesn't speak Bazel's HTTP protocol; \
    use --remote_cache=grpcs://HOST:PORT (or grpc:// where the gate has no TLS)";

pub(super) async fn answer<B>(worker: &Worker, peer: IpAddr, request: Request<B>) -> Response<Bytes>
where
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>>,
{
    let loaded = worker.shared.loaded.load_full();
    // The exchange's responses aren't charged: a refusal here would lose a minted token, and
    // exchanges have their own account.
    let is_charged = !worker.port.is_admin && request.uri().path() != exchange::PATH;
    let mut response = route(worker, &loaded, peer, request).await;
    if is_charged && response.body().len() > SMALL_PAGE_BYTES {
        let body = std::mem::take(response.body_mut());
        match loaded.proxy.memory.unauthenticated.charge(body.len()) {
            Ok(charge) => *response.body_mut() = charge.attach(body),
            Err(refusal) => response = text(StatusCode::TOO_MANY_REQUESTS, &refusal.message),
        }
    }
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        response.headers_mut().insert(RETRY_AFTER, 1.into());
    }
    response
}

async fn route<B>(
    worker: &Worker,
    loaded: &LoadedConfig,
    peer: IpAddr,
    request: Request<B>,
) -> Response<Bytes>
where
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>>,
{
    let shared = &worker.shared;
    let (head, body) = request.into_parts();
    let mut page = match (head.uri.path(), &loaded.exchange) {
        ("/healthz", _) => text(StatusCode::OK, "ok"),
        ("/readyz", _) => match unready(shared, loaded) {
            Some(cause) => text(StatusCode::SERVICE_UNAVAILABLE, cause),
            None => text(StatusCode::OK, "ok"),
        },
        ("/metrics", _) if shared.has_admin_port && !worker.port.is_admin => {
            return text(StatusCode::NOT_FOUND, "the metrics are on the admin port");
        }
        ("/metrics", _) => {
            let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
            let page = shared.metrics.render(&readings(shared, loaded));
            reply(StatusCode::OK, kind, page)
        }
        _ if worker.port.is_admin => {
            return text(
                StatusCode::NOT_FOUND,
                "the admin port has only /healthz, /readyz and /metrics",
            );
        }
        (exchange::PATH, Some(_)) if head.method != Method::POST => return only("POST"),
        (exchange::PATH, Some(exchange)) => {
            let (status, body) =
                match exchange_token(worker, loaded, peer, exchange, &head.headers, body).await {
                    Ok(token) => (StatusCode::OK, token),
                    Err(refusal) => exchange::oauth_error(&refusal),
                };
            return json(status, &body);
        }
        (explain::PATH, _) if head.method != Method::GET => return only("GET"),
        (explain::PATH, _) => {
            drop(body);
            let (status, body) = explain::answer(worker, loaded, peer, &head).await;
            json(status, &body)
        }
        (exchange::JWKS_PATH, Some(exchange)) => json(StatusCode::OK, &exchange.jwks()),
        ("/.well-known/openid-configuration", Some(exchange)) => {
            json(StatusCode::OK, &exchange.discovery())
        }
        (exchange::PATH, None) => {
            return text(StatusCode::NOT_FOUND, "this gate has no [exchange]");
        }
        (path, _) if is_http_cache(path) => {
            drop(head);
            discard(body).await;
            // Answer 400. Bazel would silently take 404 for a cache miss, and would retry a 5xx.
            return text(StatusCode::BAD_REQUEST, HTTP_CACHE);
        }
        _ => return text(StatusCode::NOT_FOUND, "no such route"),
    };
    match head.method {
        Method::GET => {}
        Method::HEAD => page.body_mut().clear(),
        _ => return only("GET, HEAD"),
    }
    page
}

fn readings<'a>(shared: &Shared, loaded: &'a LoadedConfig) -> Readings<'a> {
    let issuers = loaded.key_sets.iter();
    Readings {
        mode: loaded.config.mode,
        issuers: issuers
            .map(|(name, keys)| (name, keys.len(), keys.is_failing()))
            .collect(),
        audit_backlog: shared.audit.backlog(),
        tenants: (loaded.proxy.routes.iter())
            .map(|(tenant, route)| TenantReadings {
                tenant,
                traffic: route.quota.traffic(),
                addresses_down: route.addresses_down(),
                folder: route.store.as_ref().and_then(|store| store.readings()),
            })
            .collect(),
        buffered: loaded.proxy.memory.held(),
        buffer_limit: loaded.config.buffer_bytes(),
    }
}

/// Whether `path` is `[/PREFIX]/ac/HASH` or `[/PREFIX]/cas/HASH`.
fn is_http_cache(path: &str) -> bool {
    matches!(path.rsplit('/').nth(1), Some("ac" | "cas"))
}

/// Closing a connection with a body unread would reset it, and lose the answer.
async fn discard(body: impl Body) {
    let mut body = std::pin::pin!(body);
    let all = async { while body.frame().await.is_some_and(|frame| frame.is_ok()) {} };
    let _ = tokio::time::timeout(Duration::from_secs(2), all).await;
}

async fn exchange_token<B>(
    worker: &Worker,
    loaded: &LoadedConfig,
    peer: IpAddr,
    exchange: &Exchange,
    headers: &HeaderMap,
    body: B,
) -> Result<Value, Refusal>
where
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>>,
{
    let shared = &worker.shared;
    let audit = &worker.context.audit;
    audit.check_room().inspect_err(|_| {
        shared.metrics.unaudited.inc();
    })?;
    let mut record = Record::new(audit, shared.cx.now(), peer, "TokenExchange");
    let account = &loaded.proxy.memory.exchanges;
    let _room = (loaded
        .proxy
        .limit_peer(peer, Activity::Exchange, &mut record))
    .and_then(|()| {
        Ok((
            account.reserve_call(headers)?,
            account.charge(form_bytes(headers))?,
        ))
    })
    .inspect_err(|refusal| record.rejected(refusal.reason))?;
    let read = tokio::time::timeout(FORM_TIME, Limited::new(body, MAX_FORM_BYTES).collect());
    let form = match read.await {
        Ok(Ok(form)) => Ok(form.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            Err(Reason::TooLarge.because("the form is larger than 64 KiB"))
        }
        Ok(Err(_)) => Err(Reason::Abandoned.because("the form is cut off")),
        Err(_) => Err(Reason::Stalled.because("the form didn't arrive in time")),
    };
    let token = match form {
        Ok(form) => {
            exchange
                .exchange(&shared.cx, &form, &shared.spent, &mut record)
                .await
        }
        Err(refusal) => Err(refusal),
    };
    token.inspect_err(|refusal| record.rejected(refusal.reason))
}

/// An upper bound on the form's size. The HTTP library refuses a body that exceeds its
/// `Content-Length`.
fn form_bytes(headers: &HeaderMap) -> usize {
    let declared = || headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    declared().map_or(MAX_FORM_BYTES, |length: usize| length.min(MAX_FORM_BYTES))
}

fn only(methods: &'static str) -> Response<Bytes> {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, &format!("use {methods}"));
    response
        .headers_mut()
        .insert(ALLOW, HeaderValue::from_static(methods));
    response
}

fn text(status: StatusCode, line: &str) -> Response<Bytes> {
    reply(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn json(status: StatusCode, body: &Value) -> Response<Bytes> {
    reply(status, "application/json", body.to_string())
}

fn reply(status: StatusCode, kind: &'static str, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
        .headers_mut()
        .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
