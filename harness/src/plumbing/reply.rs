//! A mock's answer, and the shapes that errors come in.

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::{Value, json};

/// A reply is sent whether this is `Ok` or `Err`. `Err` only lets a mock return early with `?`.
pub(crate) type Answer = Result<Reply, Reply>;

pub(crate) struct Reply {
    pub(crate) status: u16,
    headers: Vec<(&'static str, String)>,
    pub(crate) body: Bytes,
}

impl Reply {
    pub(crate) fn new(status: u16, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self {
            status,
            headers: vec![("content-type", content_type.to_owned())],
            body: body.into(),
        }
    }

    pub(crate) fn text(status: u16, text: impl Into<String>) -> Self {
        Self::new(status, "text/plain; charset=utf-8", text.into())
    }

    pub(crate) fn json(status: u16, value: &Value) -> Self {
        Self::new(status, "application/json; charset=utf-8", value.to_string())
    }

    pub(crate) fn not_found() -> Self {
        Self::text(404, "Not Found")
    }

    /// The error of OAuth and STS.
    pub(crate) fn oauth_error(status: u16, code: &str, description: impl AsRef<str>) -> Self {
        Self::json(
            status,
            &json!({"error": code, "error_description": description.as_ref()}),
        )
    }

    /// The error of Google's other APIs.
    pub(crate) fn api_error(status: u16, message: impl AsRef<str>) -> Self {
        let name = match status {
            400 => "INVALID_ARGUMENT",
            401 => "UNAUTHENTICATED",
            403 => "PERMISSION_DENIED",
            404 => "NOT_FOUND",
            412 => "FAILED_PRECONDITION",
            429 => "RESOURCE_EXHAUSTED",
            500 => "INTERNAL",
            501 => "UNIMPLEMENTED",
            503 => "UNAVAILABLE",
            _ => "UNKNOWN",
        };
        Self::json(
            status,
            &json!({"error": {"code": status, "message": message.as_ref(), "status": name}}),
        )
    }

    pub(crate) fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// The response with this status and these headers, and `body`.
    pub(crate) fn with_body(self, body: Body) -> Response {
        let mut response = Response::builder().status(self.status);
        for (name, value) in self.headers {
            response = response.header(name, value);
        }
        // Building fails only on an invalid header, which can come only from text in the request.
        response
            .body(body)
            .unwrap_or_else(|_| StatusCode::BAD_REQUEST.into_response())
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let body = self.body.clone();
        self.with_body(body.into())
    }
}
