//! Makes one attempt at a request: builds the HTTP client, starts a runtime, and reads the reply.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use reqwest::{Certificate, Client, ClientBuilder};
use url::Url;

use super::defaults::Setting;
use super::reply::Reply;
use super::request::Request;
use super::route::Route;
use crate::error::unusable;
use crate::internal::pem::Pem;
use crate::internal::text::MAX_BYTES;
use crate::{Context, Error, ErrorKind, Result, vars};

const CONNECT_TIME: Duration = Duration::from_secs(5);

/// The HTTPS clients built so far. They are reused because loading the trusted certificates is
/// slow.
#[derive(Default)]
struct Clients(Mutex<HashMap<Route, Client>>);

/// Why an attempt gave no reply.
pub(super) enum Failure {
    /// Worth another attempt. The text completes a sentence that starts with the URL.
    Transient(String),
    /// Not worth another attempt.
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

/// Sends `request` once, and waits up to `limit` for the whole reply.
pub(super) fn exchange(
    cx: &Context,
    request: &Request,
    limit: Duration,
) -> std::result::Result<Reply, Failure> {
    let run = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build().map_err(cant_start)?;
        let reply = runtime.block_on(attempt(cx, request, limit));
        // Dropping the runtime would block on a DNS lookup that hangs.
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

/// Decides whether a failure is worth another attempt. An untrusted certificate isn't.
fn classify(cx: &Context, request: &Request, error: reqwest::Error) -> Failure {
    if error.is_timeout() {
        return Failure::Transient("didn't answer in time".to_owned());
    }
    let connecting = error.is_connect();
    let cause = root_cause(error);
    if cause.contains("certificate") {
        let bundle = Route::of(cx, request)
            .ok()
            .and_then(|route| route.ca_bundle);
        let setting = bundle.map_or(vars::SSL_CERT_FILE.to_owned(), |bundle| bundle.name);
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
    let build = || {
        // Connections aren't pooled, because each belongs to the runtime of the call that opened it.
        let built = builder(cx, request)?.pool_max_idle_per_host(0).build();
        built.map_err(|error| cant_start(root_cause(error)))
    };
    if request.url.scheme() == "http" || request.roots.is_some() {
        return build();
    }
    let route = Route::of(cx, request)?;
    let clients = cx.state::<Clients>();
    let mut clients = clients.0.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(client) = clients.get(&route) {
        return Ok(client.clone());
    }
    let client = build()?;
    Ok(clients.entry(route).or_insert(client).clone())
}

/// A client for `url` with the usual proxy, trust roots and connect timeout, for a caller that
/// streams or keeps connections open. With `ca_pem`, it trusts only those certificates.
pub fn client_builder(cx: &Context, url: &Url, ca_pem: Option<&str>) -> Result<ClientBuilder> {
    let mut request = Request::get(url.clone());
    request.roots = ca_pem.map(str::to_owned);
    builder(cx, &request)
}

fn builder(cx: &Context, request: &Request) -> Result<ClientBuilder> {
    let mut builder = Client::builder()
        .user_agent(concat!("hallpass/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIME)
        .no_proxy();
    if request.url.scheme() == "http" {
        return Ok(builder.tls_certs_only([]));
    }
    let route = Route::of(cx, request)?;
    if let Some(proxy) = route.proxy(cx)? {
        builder = builder.proxy(proxy);
    }
    let mut extra = Vec::new();
    for path in &route.extra_ca_files {
        // The request may not need this file, so an unusable one must not fail it.
        match Pem::read(path, path.display()).and_then(|pem| certificates(&pem)) {
            Ok(found) => extra.extend(found),
            Err(error) => cx.warn(format_args!("ignoring a CA file: {}", error.reason())),
        }
    }
    let roots = match (&request.roots, &route.ca_bundle) {
        (Some(pem), _) => Pem::new(pem, "the CA file"),
        // The bundle is loaded here because the macOS and Windows verifiers ignore `SSL_CERT_FILE`.
        (None, Some(Setting { value, name })) => {
            Pem::read(value, format!("{} ({name})", value.display()))
                .map_err(|error| error.with_next_step("correct or unset it"))?
        }
        (None, None) => return Ok(builder.tls_certs_merge(extra)),
    };
    Ok(builder.tls_certs_only([certificates(&roots)?, extra].concat()))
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
