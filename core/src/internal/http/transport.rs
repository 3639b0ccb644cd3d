//! One attempt on the wire: the client and the runtime.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use reqwest::{Certificate, Client};

use super::route::Route;
use super::{Reply, Request, unusable};
use crate::internal::pem::Pem;
use crate::internal::text::MAX_BYTES;
use crate::{Context, Error, ErrorKind, Result, vars};

const CONNECT_TIME: Duration = Duration::from_secs(5);

/// Clients that have loaded the trust roots, which is slow enough to do only once.
#[derive(Default)]
pub(crate) struct Clients(Mutex<HashMap<Route, Client>>);

pub(super) enum Failure {
    /// Worth another attempt. The text completes a sentence that starts with the URL.
    Transient(String),
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

pub(super) fn exchange(
    cx: &Context,
    request: &Request,
    limit: Duration,
) -> std::result::Result<Reply, Failure> {
    let run = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build().map_err(cant_start)?;
        let reply = runtime.block_on(attempt(cx, request, limit));
        // Dropping it would wait for a name lookup that hangs.
        runtime.shutdown_background();
        reply
    };
    if tokio::runtime::Handle::try_current().is_err() {
        return run();
    }
    // Tokio panics when a runtime is started inside another.
    std::thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

async fn attempt(
    cx: &Context,
    request: &Request,
    limit: Duration,
) -> std::result::Result<Reply, Failure> {
    let mut builder = client(cx, request)?
        .request(request.method.clone(), request.url.clone())
        .timeout(limit);
    for (name, value) in &request.headers {
        let parsed = HeaderName::try_from(name)
            .ok()
            .zip(HeaderValue::from_str(value.expose()).ok());
        let (name, value) = parsed.ok_or_else(|| {
            let cause = format!(
                "the `{name}` header for {} has a character that HTTP forbids",
                request.place()
            );
            Error::invalid(cause, "remove line breaks and control characters from it")
        })?;
        builder = builder.header(name, value);
    }
    if let Some(body) = &request.body {
        builder = builder.body(body.expose().to_owned());
    }

    let failed = |error: reqwest::Error| classify(cx, request, error);
    let mut response = builder.send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        if body.len() + chunk.len() > MAX_BYTES {
            let cause = format!("the reply from {} is larger than 1 MiB", request.place());
            return Err(unusable(cause).into());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Reply {
        place: request.place(),
        status: response.status(),
        headers: std::mem::take(response.headers_mut()),
        body,
        sent_secrets: request.secrets.clone(),
    })
}

fn classify(cx: &Context, request: &Request, error: reqwest::Error) -> Failure {
    if error.is_timeout() {
        return Failure::Transient("didn't answer in time".to_owned());
    }
    let connecting = error.is_connect();
    let cause = root_cause(error);
    if cause.contains("certificate") {
        let roots = Route::of(cx, request).ok().and_then(|route| route.roots);
        let setting = roots.map_or(vars::SSL_CERT_FILE.to_owned(), |(_, setting)| setting);
        Failure::Final(Error::new(
            ErrorKind::Unavailable,
            format!("{} is not trusted: {cause}", request.place()),
            format!("put its certificate authority in {setting}"),
        ))
    } else if connecting {
        Failure::Transient(format!("can't be reached: {cause}"))
    } else {
        Failure::Transient(format!("broke off its answer: {cause}"))
    }
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}

fn client(cx: &Context, request: &Request) -> Result<Client> {
    // No pool: a connection belongs to the runtime of the call that opened it.
    let builder = Client::builder()
        .user_agent(concat!("hallpass/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIME)
        .pool_max_idle_per_host(0)
        .no_proxy();
    let build = |builder: reqwest::ClientBuilder| {
        builder
            .build()
            .map_err(|error| cant_start(root_cause(error)))
    };
    if request.url.scheme() == "http" {
        return build(builder.tls_certs_only([]));
    }

    let route = Route::of(cx, request)?;
    let builder = route
        .proxy(cx)?
        .into_iter()
        .fold(builder, |b, p| b.proxy(p));
    if let Some(pem) = &request.roots {
        return build(builder.tls_certs_only(certificates(&Pem::new(pem, "the CA file"))?));
    }
    let mut clients = cx
        .clients()
        .0
        .lock()
        .unwrap_or_else(PoisonError::into_inner);
    if let Some(client) = clients.get(&route) {
        return Ok(client.clone());
    }
    // The macOS verifier doesn't read `SSL_CERT_FILE` by itself.
    let client = build(match &route.roots {
        Some((path, setting)) => {
            let pem = Pem::read(path, format!("{} ({setting})", path.display()));
            let pem = pem.map_err(|error| error.with_next_step("correct or unset it"))?;
            builder.tls_certs_only(certificates(&pem)?)
        }
        None => builder,
    })?;
    Ok(clients.entry(route).or_insert(client).clone())
}

fn certificates(pem: &Pem) -> Result<Vec<Certificate>> {
    let wrap = |der: Vec<u8>| Certificate::from_der(&der).map_err(cant_start);
    pem.certificates()?.into_iter().map(wrap).collect()
}

fn cant_start(cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Unavailable,
        format!("can't start an HTTP client: {cause}"),
        "check the system's CA certificates and its limit on open files",
    )
}
