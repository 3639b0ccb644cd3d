//! The routes that are plain HTTP: health, metrics, discovery and the exchange.

use std::error::Error;
use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde_json::Value;

use super::{Loaded, rights};
use super::{Phase, Shared, Worker};
use crate::audit::Record;
use crate::exchange::{self, Exchange};
use crate::metrics::Readings;
use crate::policy::{Reason, Refusal};

const MAX_FORM_BYTES: usize = 64 << 10;
const FORM_TIME: Duration = Duration::from_secs(10);

pub(super) async fn answer<B>(worker: &Worker, peer: IpAddr, request: Request<B>) -> Response<Bytes>
where
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>>,
{
    let shared = &worker.shared;
    let loaded = shared.loaded.load_full();
    let (head, body) = request.into_parts();
    let mut page = match (head.uri.path(), &loaded.exchange) {
        (exchange::PATH, Some(_)) if head.method != Method::POST => return only("POST"),
        (exchange::PATH, Some(exchange)) => {
            let (status, body) = match exchange_token(worker, peer, exchange, body).await {
                Ok(token) => (StatusCode::OK, token),
                Err(refusal) => exchange::oauth_error(&refusal),
            };
            return json(status, &body);
        }
        (rights::PATH, _) if head.method != Method::GET => return only("GET"),
        (rights::PATH, _) => {
            let (status, body) = rights::answer(worker, &loaded, peer, &head).await;
            json(status, &body)
        }
        (exchange::JWKS_PATH, Some(exchange)) => json(StatusCode::OK, &exchange.jwks()),
        ("/.well-known/openid-configuration", Some(exchange)) => {
            json(StatusCode::OK, &exchange.discovery())
        }
        ("/healthz", _) => text(StatusCode::OK, "ok"),
        ("/readyz", _) => match unready(shared, &loaded) {
            Some(cause) => text(StatusCode::SERVICE_UNAVAILABLE, cause),
            None => text(StatusCode::OK, "ok"),
        },
        ("/metrics", _) => {
            let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
            reply(
                StatusCode::OK,
                kind,
                shared.metrics.render(&readings(shared, &loaded)),
            )
        }
        (exchange::PATH, None) => {
            return text(StatusCode::NOT_FOUND, "this gate has no [exchange]");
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

fn readings<'a>(shared: &Shared, loaded: &'a Loaded) -> Readings<'a> {
    let issuers = loaded.key_sets.iter();
    Readings {
        mode: loaded.config.mode,
        issuers: issuers
            .map(|(name, keys)| (name, keys.len(), keys.is_failing()))
            .collect(),
        audit_backlog: shared.audit.backlog(),
    }
}

/// An issuer or an upstream that is down is no cause: it is down for every replica, and taking
/// them all out of service would hurt the tenants that don't use it.
fn unready(shared: &Shared, loaded: &Loaded) -> Option<&'static str> {
    if *shared.phase.borrow() != Phase::Serving {
        Some("draining")
    } else if shared.audit.backlog() > 0 {
        Some("the audit log can't be written")
    } else if loaded
        .key_sets
        .iter()
        .any(|(_, keys)| keys.is_empty() && !keys.has_tried())
    {
        Some("fetching keys")
    } else {
        None
    }
}

async fn exchange_token<B>(
    worker: &Worker,
    peer: IpAddr,
    exchange: &Exchange,
    body: B,
) -> Result<Value, Refusal>
where
    B: Body<Error: Into<Box<dyn Error + Send + Sync>>>,
{
    let shared = &worker.shared;
    let audit = &worker.lane.audit;
    audit.check_room().inspect_err(|_| {
        shared.metrics.unaudited.inc();
    })?;
    let mut record = Record::new(audit, shared.cx.now(), peer, "TokenExchange");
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
