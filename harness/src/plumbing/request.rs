//! A whole HTTP request, and the log entry that a mock fills in while answering it.

use axum::http::{HeaderMap, request::Parts};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use percent_encoding::percent_decode_str;

use super::behavior::Behavior;
use super::log::Call;
use super::{Endpoint, Reply};

pub(crate) struct Request {
    pub(crate) call: Call,
    /// The mocks' settings at the time of the request.
    pub(crate) behavior: Behavior,
    pub(crate) query: Fields,
    pub(crate) body: Bytes,
    headers: HeaderMap,
}

/// A query or a form.
pub(crate) struct Fields(Vec<(String, String)>);

impl Fields {
    fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().collect())
    }

    /// An empty field counts as absent, as OAuth says.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        let found = self
            .0
            .iter()
            .find(|(key, value)| key == name && !value.is_empty());
        found.map(|(_, value)| value.as_str())
    }

    pub(crate) fn encoded(&self) -> String {
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&self.0)
            .finish()
    }

    pub(crate) fn required(&self, name: &str) -> Result<&str, Reply> {
        self.get(name).ok_or_else(|| {
            Reply::oauth_error(
                400,
                "invalid_request",
                format!("Missing required parameter: {name}"),
            )
        })
    }
}

impl Request {
    pub(crate) fn new(parts: Parts, body: Bytes, behavior: Behavior) -> Self {
        let quota_project = parts
            .headers
            .get("x-goog-user-project")
            .and_then(|v| v.to_str().ok());
        Self {
            call: Call {
                endpoint: Endpoint::of(parts.uri.path()),
                method: parts.method.to_string(),
                path: parts.uri.path().to_owned(),
                caller: None,
                target: None,
                scopes: Vec::new(),
                quota_project: quota_project.map(str::to_owned),
                status: 0,
                injected: false,
            },
            behavior,
            query: Fields::parse(parts.uri.query().unwrap_or_default().as_bytes()),
            body,
            headers: parts.headers,
        }
    }

    pub(crate) fn expect(&self, method: &str) -> Result<(), Reply> {
        if self.call.method == method {
            Ok(())
        } else {
            Err(Reply::text(405, "Method Not Allowed"))
        }
    }

    /// The path's segments, each decoded.
    pub(crate) fn segments(&self) -> Vec<String> {
        let decode = |segment| percent_decode_str(segment).decode_utf8_lossy().into_owned();
        self.call.path.split('/').skip(1).map(decode).collect()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    fn authorization(&self, scheme: &str) -> Option<&str> {
        let (given, value) = self.header("authorization")?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(value)
    }

    pub(crate) fn bearer(&self) -> Option<&str> {
        self.authorization("bearer")
    }

    /// The user and password of HTTP Basic.
    pub(crate) fn basic(&self) -> Option<(String, String)> {
        let pair =
            String::from_utf8(BASE64_STANDARD.decode(self.authorization("basic")?).ok()?).ok()?;
        pair.split_once(':')
            .map(|(user, password)| (user.to_owned(), password.to_owned()))
    }

    /// The body of a POST that says it is a form.
    pub(crate) fn form(&self) -> Result<Fields, Reply> {
        self.expect("POST")?;
        let kind = self.header("content-type").unwrap_or_default();
        if !kind.starts_with("application/x-www-form-urlencoded") {
            return Err(Reply::oauth_error(
                400,
                "invalid_request",
                "The body must be a form.",
            ));
        }
        Ok(Fields::parse(&self.body))
    }

    /// A field that may be in the query or in a form.
    pub(crate) fn parameter(&self, name: &str) -> Option<String> {
        let in_query = self.query.get(name).map(str::to_owned);
        in_query.or_else(|| Some(self.form().ok()?.get(name)?.to_owned()))
    }
}
