//! Failures to inject in place of an endpoint's answer.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::json;
use tonic::Code;

use super::{Endpoint, Reply};

pub(crate) const GRPC: &str = "application/grpc";
const MESSAGE: &str = "The harness was told to fail this call.";
const PROXY_PAGE: &str = "<!DOCTYPE html>\n<html>\n<head><title>Proxy notice</title></head>\n\
    <body>\n<h1>Sign in to this network</h1>\n</body>\n</html>\n";

/// A way for an endpoint to fail.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// This status, with an error in the endpoint's own shape. A gRPC service answers with
    /// the code that stands for it, such as `UNAVAILABLE` for 503.
    Status(u16),
    /// 429, with this many seconds in `Retry-After`.
    RetryAfter(u32),
    /// This status with a web page, as from a proxy.
    Html(u16),
    /// The first half of the real answer, as if it were whole.
    CutOff,
    /// The first half of the real answer, then a closed connection.
    Disconnect,
    /// 307 to `/redirected` on the harness, where the log would show a client that followed.
    Redirect,
    /// 200 with a body of 256 MiB.
    Oversized,
    /// No answer at all.
    Silence,
    /// The real answer, this much later.
    Delay(Duration),
    /// This gRPC status.
    Grpc(Code),
    /// 400 with this OAuth error, such as `internal_failure`.
    Oauth(&'static str),
}

impl Fault {
    /// What is sent in place of `endpoint`'s answer, unless the fault needs the real one.
    pub(crate) fn reply(&self, endpoint: Endpoint) -> Option<Reply> {
        Some(match *self {
            Self::Status(status) => error(endpoint, status),
            Self::RetryAfter(seconds) => error(endpoint, 429).header("retry-after", seconds),
            Self::Html(status) => Reply::new(status, "text/html", PROXY_PAGE),
            Self::Redirect => error(endpoint, 307).header("location", "/redirected"),
            Self::Oversized => error(endpoint, 200),
            Self::Silence => Reply::text(0, ""),
            Self::Grpc(code) => grpc_error(code),
            Self::Oauth(code) => Reply::oauth_error(400, code, MESSAGE),
            Self::CutOff | Self::Disconnect | Self::Delay(_) => return None,
        })
    }
}

/// The pending faults, oldest first. One without a count applies to every call.
#[derive(Default)]
pub(crate) struct Faults(Vec<(Endpoint, Fault, Option<u32>)>);

impl Faults {
    pub(crate) fn add(&mut self, endpoint: Endpoint, fault: Fault, count: Option<u32>) {
        self.0.push((endpoint, fault, count));
    }

    pub(crate) fn take(&mut self, endpoint: Endpoint) -> Option<Fault> {
        self.0.retain(|(.., count)| *count != Some(0));
        let (_, fault, count) = self.0.iter_mut().find(|(at, ..)| *at == endpoint)?;
        *count = count.map(|left| left - 1);
        Some(fault.clone())
    }
}

/// An injected error, shaped as `endpoint` shapes its own.
fn error(endpoint: Endpoint, status: u16) -> Reply {
    use Endpoint::*;
    match endpoint {
        Capabilities | ActionCache | Cas | Bytestream => match status {
            ..400 => Reply::new(status, GRPC, ""),
            400 => grpc_error(Code::InvalidArgument),
            401 => grpc_error(Code::Unauthenticated),
            403 => grpc_error(Code::PermissionDenied),
            404 => grpc_error(Code::NotFound),
            409 => grpc_error(Code::Aborted),
            429 => grpc_error(Code::ResourceExhausted),
            499 => grpc_error(Code::Cancelled),
            500 => grpc_error(Code::Internal),
            501 => grpc_error(Code::Unimplemented),
            502 | 503 => grpc_error(Code::Unavailable),
            504 => grpc_error(Code::DeadlineExceeded),
            _ => grpc_error(Code::Unknown),
        },
        Iam | SecretManager | Storage => Reply::api_error(status, MESSAGE),
        Metadata | MetadataToken => {
            Reply::text(status, MESSAGE).header("metadata-flavor", "Google")
        }
        Authorize | Aws | Jwks | Unknown => Reply::text(status, MESSAGE),
        Github => Reply::json(status, &json!({"message": MESSAGE})),
        Token | Revoke | Tokeninfo | Userinfo | Sts | Exchange | Gate => {
            let transient = status == 429 || status >= 500;
            let code = if transient {
                "temporarily_unavailable"
            } else {
                "invalid_request"
            };
            Reply::oauth_error(status, code, MESSAGE)
        }
    }
}

fn grpc_error(code: Code) -> Reply {
    Reply::new(200, GRPC, "")
        .header("grpc-status", i32::from(code))
        .header("grpc-message", MESSAGE)
}

/// Turns `reply` into a response that is delayed, cut short or otherwise damaged as `fault` says.
pub(crate) async fn deliver(reply: Reply, fault: Option<Fault>) -> Response {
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
                // Pausing the body makes the server flush the first half before the connection
                // breaks.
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
