//! One attempt on the wire: proxies, trust roots and the runtime.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use reqwest::{Certificate, Client, NoProxy, Proxy};

use super::{Reply, Request, unusable};
use crate::internal::files;
use crate::internal::text::{self, MAX_BYTES};
use crate::{Context, Error, ErrorKind, Result, vars};

const CONNECT_TIME: Duration = Duration::from_secs(5);
const MAX_BUNDLE_BYTES: u64 = 16 << 20;

/// Clients that have loaded the trust roots, which is slow enough to do only once.
#[derive(Default)]
pub(crate) struct Clients {
    local: OnceLock<Client>,
    remote: OnceLock<Client>,
}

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

    let failed = |error: reqwest::Error| classify(request, error);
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

fn classify(request: &Request, error: reqwest::Error) -> Failure {
    if error.is_timeout() {
        return Failure::Transient("didn't answer in time".to_owned());
    }
    let connecting = error.is_connect();
    let cause = root_cause(error);
    if cause.contains("certificate") {
        Failure::Final(Error::new(
            ErrorKind::Unavailable,
            format!("{} is not trusted: {cause}", request.place()),
            format!("put its certificate authority in {}", vars::SSL_CERT_FILE),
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

    let (builder, slot) = match request.is_local() {
        true => (builder, &cx.clients().local),
        false => (
            proxy(cx)?.into_iter().fold(builder, |b, p| b.proxy(p)),
            &cx.clients().remote,
        ),
    };
    if let Some(pem) = &request.roots {
        return build(builder.tls_certs_only(certificates(pem.as_bytes(), "the CA file")?));
    }
    if let Some(client) = slot.get() {
        return Ok(client.clone());
    }
    // The macOS verifier doesn't read this variable by itself.
    let client = build(match cx.path(vars::SSL_CERT_FILE) {
        Some(path) => builder.tls_certs_only(bundle(&path)?),
        None => builder,
    })?;
    Ok(slot.get_or_init(|| client).clone())
}

fn proxy(cx: &Context) -> Result<Option<Proxy>> {
    let first = |names: &[&'static str]| names.iter().find_map(|&n| Some((n, cx.var(n)?)));
    let Some((name, address)) = first(&vars::HTTPS_PROXY) else {
        return Ok(None);
    };
    // The value isn't shown, since it may hold a password.
    let proxy = Proxy::https(address)
        .map_err(|_| Error::invalid(format!("{name} is not a URL"), "correct or unset it"))?;
    let exceptions = first(&vars::NO_PROXY).and_then(|(_, list)| NoProxy::from_string(&list));
    Ok(Some(proxy.no_proxy(exceptions)))
}

/// A system's bundle can pass the usual limit on files, and its comments can be in any encoding.
fn bundle(path: &Path) -> Result<Vec<Certificate>> {
    let origin = format!("{} ({})", path.display(), vars::SSL_CERT_FILE);
    let unreadable = |cause: String| {
        Error::invalid(
            format!("can't read {origin}: {cause}"),
            "correct or unset it",
        )
    };
    let mut pem = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BUNDLE_BYTES + 1).read_to_end(&mut pem))
        .map_err(|error| unreadable(files::cause(&error)))?;
    if pem.len() as u64 > MAX_BUNDLE_BYTES {
        return Err(unreadable("it is larger than 16 MiB".to_owned()));
    }
    let decoded = text::decode(&pem, &origin);
    certificates(&decoded.map_or(pem, String::into_bytes), &origin)
}

fn certificates(pem: &[u8], origin: &str) -> Result<Vec<Certificate>> {
    let found = Certificate::from_pem_bundle(pem)
        .ok()
        .filter(|all| !all.is_empty());
    found.ok_or_else(|| {
        Error::invalid(
            format!("{origin} holds no PEM certificate"),
            "name a file that does",
        )
    })
}

fn cant_start(cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Unavailable,
        format!("can't start an HTTP client: {cause}"),
        "check the system's CA certificates and its limit on open files",
    )
}
