//! Requests to a bucket. Cloud Storage's XML API, S3 and WebDAV all read and write an object with
//! `HEAD`, `GET` and `PUT` of its URL, and differ only in how a request is authorized.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use reqwest::{Body, Request, Response};
use url::Url;

use super::credentials::Credentials;
use crate::digest::Digest;
use crate::store::failure::Failure;
use crate::store::key::{Key, Kind};

/// The pauses before the second and the third attempt. They add up to more than a second, since
/// Cloud Storage allows only one write per second to an object.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];

pub(super) struct Client {
    pub(super) http: reqwest::Client,
    /// The URL that object names are appended to. It ends with a slash.
    pub(super) base: Url,
    pub(super) credentials: Arc<Credentials>,
    /// How long the bucket may take to answer, or to give or take the next part of an object.
    pub(super) timeout: Duration,
    /// WebDAV stores an object only in a collection that exists. A refused `PUT` sets this again,
    /// since someone may have cleared the cache by deleting them.
    pub(super) may_lack_collections: AtomicBool,
}

/// The object's name below the bucket's prefix, as in Bazel's HTTP cache.
pub(super) fn object_name(key: &Key) -> String {
    let folder = match key.kind {
        Kind::Blob => "cas",
        Kind::Result => "ac",
    };
    format!("{folder}/{}", hex::encode(key.hash))
}

impl Client {
    /// Sends a `HEAD` or a `GET`. `None` means that the bucket said that there is no such object, or
    /// that the object doesn't have `size`.
    pub(super) async fn look_up(
        &self,
        method: Method,
        key: &Key,
        size: Option<u64>,
    ) -> Result<Option<Response>, Failure> {
        let response = self.send(&method, &object_name(key), None).await?;
        check_not_a_page(&response, size)?;
        match response.status() {
            StatusCode::OK => match (stated_length(&response), size) {
                (Some(stated), Some(size)) if stated != size => Ok(None),
                _ => Ok(Some(response)),
            },
            status => match self.error_code(response).await {
                code if status == StatusCode::NOT_FOUND && code != "NoSuchBucket" => Ok(None),
                code => Err(refused(&method, status, &code)),
            },
        }
    }

    /// Whether there is an object of the blob's size.
    pub(super) async fn has(&self, digest: &Digest) -> Result<bool, Failure> {
        let (key, size) = (Key::blob(digest), Some(digest.size));
        Ok(self.look_up(Method::HEAD, &key, size).await?.is_some())
    }

    /// Sends an idempotent request, and retries it after a transient failure.
    pub(super) async fn send(
        &self,
        method: &Method,
        name: &str,
        body: Option<Bytes>,
    ) -> Result<Response, Failure> {
        let attempts = async {
            let (mut pauses, mut was_refused) = (RETRY_PAUSES.into_iter(), false);
            loop {
                let body = (body.clone()).map(|data| (data.len() as u64, Body::from(data)));
                let request = self.request(method, name, body, was_refused).await?;
                let outcome = self.http.execute(request).await;
                let status = outcome.as_ref().ok().map(|answer| answer.status().as_u16());
                // S3 answers 400 or 403 when the access key has expired. Retry once, with a fresh
                // credential.
                was_refused = !was_refused && matches!(status, Some(400 | 401 | 403));
                let may_pass = was_refused || matches!(status, None | Some(408 | 429 | 500..));
                match pauses.next() {
                    Some(pause) if may_pass => tokio::time::sleep(pause).await,
                    _ => return outcome.map_err(broken),
                }
            }
        };
        self.in_time(attempts).await?
    }

    /// An authorized request. `body` comes with its length.
    pub(super) async fn request(
        &self,
        method: &Method,
        name: &str,
        body: Option<(u64, Body)>,
        was_refused: bool,
    ) -> Result<Request, Failure> {
        let url = self.base.join(name);
        let url = url.map_err(|error| Failure::Unavailable(error.to_string()))?;
        let mut request = Request::new(method.clone(), url);
        if let Some((length, body)) = body {
            let kind = HeaderValue::from_static("application/octet-stream");
            (request.headers_mut()).extend([(CONTENT_LENGTH, length.into()), (CONTENT_TYPE, kind)]);
            *request.body_mut() = Some(body);
        }
        let authorized = self.credentials.authorize(&mut request, was_refused).await;
        authorized.map_err(Failure::Unavailable)?;
        Ok(request)
    }

    /// Fails unless `response` says that the object was stored.
    pub(super) async fn check_stored(&self, response: Response) -> Result<(), Failure> {
        check_not_a_page(&response, Some(0))?;
        match response.status() {
            StatusCode::OK | StatusCode::CREATED | StatusCode::NO_CONTENT => Ok(()),
            StatusCode::INSUFFICIENT_STORAGE | StatusCode::PAYLOAD_TOO_LARGE => Err(Failure::full(
                "the server behind the tenant's store is full, or takes no object of this size",
            )),
            status => {
                self.may_lack_collections.store(true, Relaxed);
                let code = self.error_code(response).await;
                Err(refused(&Method::PUT, status, &code))
            }
        }
    }

    pub(super) async fn in_time<T>(&self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let outcome = tokio::time::timeout(self.timeout, work).await;
        outcome.map_err(|_| too_slow(self.timeout))
    }

    /// The `<Code>` of an XML error, or nothing. The rest of the body may quote a credential, so it
    /// is never shown. Reading it to its end lets the connection be used again.
    async fn error_code(&self, mut response: Response) -> String {
        let mut body = Vec::new();
        let read = async {
            while body.len() < 16 << 10
                && let Ok(Some(chunk)) = response.chunk().await
            {
                body.extend_from_slice(&chunk);
            }
        };
        let _ = self.in_time(read).await;
        let text = String::from_utf8_lossy(&body);
        let code = text.split_once("<Code>").map_or("", |(_, rest)| rest);
        let letters = code.chars().take_while(char::is_ascii_alphabetic);
        letters.take(40).collect()
    }
}

/// Refuses an HTML response, such as a proxy's sign-in page, which has status 200 but says nothing
/// about the object. A body of the `expected` length is accepted, since servers also label as HTML
/// a blob that looks like it, and the empty response to a `PUT`.
fn check_not_a_page(response: &Response, expected: Option<u64>) -> Result<(), Failure> {
    let kind = response.headers().get(CONTENT_TYPE);
    let is_page = kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
    let is_expected = expected.is_some() && stated_length(response) == expected;
    if is_page && !is_expected && response.status() == StatusCode::OK {
        let cause = "it answered with a web page; check `store`, and any proxy on the way";
        return Err(Failure::Unavailable(cause.to_owned()));
    }
    Ok(())
}

/// A response to `HEAD` has no body to measure, so this reads the header.
fn stated_length(response: &Response) -> Option<u64> {
    let length = response.headers().get(CONTENT_LENGTH)?;
    length.to_str().ok()?.parse().ok()
}

pub(super) fn too_slow(limit: Duration) -> Failure {
    Failure::Unavailable(format!(
        "it didn't answer within {} s; raise `store_timeout_seconds` if it is only slow",
        limit.as_secs()
    ))
}

pub(super) fn broken(error: reqwest::Error) -> Failure {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    Failure::Unavailable(cause.to_string())
}

fn refused(method: &Method, status: StatusCode, code: &str) -> Failure {
    let advice = match (status.as_u16(), code) {
        (300..=399, _) | (_, "AuthorizationHeaderMalformed") => {
            "; check `store`, and for S3 `store_region`"
        }
        (401 | 403, _) => {
            "; let the gate's identity read, create and overwrite objects, and on S3 list the bucket"
        }
        (404, _) => "; check that the bucket exists",
        _ => "",
    };
    let answer = format!("HTTP {} {code}", status.as_u16());
    Failure::Unavailable(format!(
        "it answered {method} with {}{advice}",
        answer.trim_end()
    ))
}
