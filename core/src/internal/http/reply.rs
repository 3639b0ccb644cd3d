//! A server's response, and the reason for a refusal. The reason is read from an OAuth error, a
//! Google API error or plain text.

use std::fmt::{self, Display};
use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{one_line, unusable};
use crate::internal::{parse, text};
use crate::{Error, ErrorKind, Result, Secret};

const MAX_QUOTED_CHARS: usize = 300;

/// A complete response of at most 1 MiB.
pub struct Reply {
    pub(super) place: String,
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
    pub(super) sent_secrets: Vec<Secret>,
}

/// Why a server refused a request, with secrets removed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Refusal {
    /// The HTTP status.
    pub status: u16,
    /// OAuth's `error`, or a Google API's `error.status`.
    pub code: String,
    /// Google's `error_subtype`.
    pub subtype: String,
    /// The `reason` in a Google API's details, such as `SERVICE_DISABLED`.
    pub reason: String,
    /// The id by which an administrator can look the refusal up. It is empty if the message
    /// includes it.
    pub identifier: String,
    /// The server's own message.
    pub message: String,
}

impl Reply {
    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status.as_u16()
    }

    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The reply if it is a success, else the error that `explain` makes of the refusal.
    pub fn or_refusal(self, explain: impl FnOnce(Refusal) -> Error) -> Result<Self> {
        if self.status.is_success() {
            Ok(self)
        } else {
            Err(explain(self.refusal()))
        }
    }

    /// The reply if it is a success, else an error with the server's message and `next_step`.
    pub fn success(self, next_step: impl Display) -> Result<Self> {
        let place = self.place.clone();
        self.or_refusal(|refusal| {
            let cause = format!("{place} answered {refusal}");
            Error::new(ErrorKind::Refused, cause, next_step)
        })
    }

    /// The body as text.
    pub fn text(&self) -> Result<String> {
        text::decode(&self.body, self.origin()).map_err(|error| unusable(error.reason()))
    }

    /// The body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        let text = self.text()?;
        if is_html(&text) {
            return Err(unusable(format!(
                "{} is an HTML page, not JSON",
                self.origin()
            )));
        }
        parse::json(&text, self.origin()).map_err(|error| unusable(error.reason()))
    }

    /// Describes where the reply came from, for an error message.
    pub fn origin(&self) -> String {
        format!("the reply from {}", self.place)
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_transient(&self) -> bool {
        // Google's token endpoint also reports these with the status 400, as the code or the
        // description.
        const TRANSIENT_CODES: [&str; 3] = [
            "internal_failure",
            "server_error",
            "temporarily_unavailable",
        ];
        match self.status() {
            408 | 429 | 500.. => true,
            400.. => {
                let Refusal { code, message, .. } = self.refusal();
                TRANSIENT_CODES.contains(&code.as_str())
                    || TRANSIENT_CODES.contains(&message.as_str())
            }
            _ => false,
        }
    }

    pub(super) fn retry_after(&self, now: Timestamp) -> Option<Duration> {
        let value = self.header("retry-after")?.trim();
        value.parse().map(Duration::from_secs).ok().or_else(|| {
            let then = httpdate::parse_http_date(value).ok()?;
            then.duration_since(SystemTime::try_from(now).ok()?).ok()
        })
    }

    pub(crate) fn refusal(&self) -> Refusal {
        let body = String::from_utf8_lossy(&self.body);
        let json: Value = serde_json::from_str(&body).unwrap_or_default();
        let field = |pointers: &[&str]| {
            let found = pointers.iter().find_map(|p| json.pointer(p)?.as_str());
            self.quote(found.unwrap_or_default())
        };
        let message = if is_html(&body) {
            "an HTML page".to_owned()
        } else if body.trim_start().starts_with('{') {
            field(&["/error_description", "/error/message", "/message"])
        } else {
            self.quote(&body)
        };
        let details = json.pointer("/error/details").and_then(Value::as_array);
        let detail = |pointer| {
            let found = details
                .into_iter()
                .flatten()
                .find_map(|d| d.pointer(pointer)?.as_str());
            self.quote(found.unwrap_or_default())
        };
        let identifier = Some(detail("/metadata/uid")).filter(|id| !message.contains(id));
        Refusal {
            status: self.status(),
            reason: detail("/reason"),
            identifier: identifier.unwrap_or_default(),
            code: field(&["/error", "/error/status"]),
            subtype: field(&["/error_subtype"]),
            message,
        }
    }

    /// Shortens text from the server to one line, and removes any secret that the request
    /// contained.
    fn quote(&self, words: &str) -> String {
        let mut words = words.to_owned();
        // Very short values would match ordinary words.
        for secret in self.sent_secrets.iter().filter(|s| s.expose().len() >= 6) {
            let encoded: String =
                form_urlencoded::byte_serialize(secret.expose().as_bytes()).collect();
            for form in [secret.expose(), &encoded] {
                words = words.replace(form, "[redacted]");
            }
        }
        one_line(&words).chars().take(MAX_QUOTED_CHARS).collect()
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.status)?;
        for word in [&self.code, &self.reason, &self.identifier] {
            if !word.is_empty() {
                write!(f, " {word}")?;
            }
        }
        if !self.message.is_empty() {
            write!(f, " ({})", self.message.trim_end_matches('.'))?;
        }
        Ok(())
    }
}

fn is_html(body: &str) -> bool {
    body.trim_start().starts_with('<')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status: u16, body: &str) -> Reply {
        Reply {
            place: "https://a.example/".into(),
            status: StatusCode::from_u16(status).unwrap(),
            headers: HeaderMap::new(),
            body: body.into(),
            sent_secrets: vec![Secret::new("1//refresh")],
        }
    }

    #[test]
    fn every_shape_of_refusal_is_one_line_without_our_secrets() {
        for (body, expected) in [
            (
                r#"{"error":"invalid_grant","error_description":"Bad."}"#,
                "400 invalid_grant (Bad)",
            ),
            (
                r#"{"error":{"status":"DENIED","message":"No\nway"}}"#,
                "400 DENIED (No way)",
            ),
            (
                r#"{"error":{"status":"DENIED","message":"No","details":[{},{"reason":"WALL","metadata":{"uid":"u1"}}]}}"#,
                "400 DENIED WALL u1 (No)",
            ),
            ("<html>1//refresh</html>", "400 (an HTML page)"),
            (
                "got 1//refresh, 1%2F%2Frefresh",
                "400 (got [redacted], [redacted])",
            ),
            (r#"{"access_token":"cut off"#, "400"),
        ] {
            assert_eq!(reply(400, body).refusal().to_string(), expected);
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2027-01-05T10:00:00Z".parse().unwrap();
        for value in ["7", "Tue, 05 Jan 2027 10:00:07 GMT"] {
            let mut reply = reply(429, "");
            reply.headers.insert("retry-after", value.parse().unwrap());
            assert_eq!(reply.retry_after(now), Some(Duration::from_secs(7)));
        }
    }
}
