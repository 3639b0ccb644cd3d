//! The headers that gRPC adds to HTTP/2.

use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
pub(crate) const ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
pub(crate) const STATUS: HeaderName = HeaderName::from_static("grpc-status");
pub(crate) const IDENTITY: HeaderValue = HeaderValue::from_static("identity");

/// The status code in a call's last headers.
pub(crate) fn status(trailers: &HeaderMap) -> Option<u8> {
    trailers.get(STATUS)?.to_str().ok()?.parse().ok()
}
