//! The headers of a reply to Bazel. Making them takes a [`Permit`].

use std::fmt::{self, Display};

use base64::prelude::{BASE64_STANDARD, Engine};
use hallpass_core::cache::ExpiringSecret;
use hallpass_core::{Context, Error, Result, Secret};
use jiff::Timestamp;

use crate::decision::Permit;

/// Headers that may be sent to the URI that Bazel asked about. `Display` shows where they came
/// from, and never their values.
pub(crate) struct Headers {
    values: Vec<(String, Secret)>,
    expires_at: Timestamp,
    origin: Origin,
}

/// Where a credential came from, for messages.
pub(crate) struct Origin {
    /// The kind of credential, as a route's `source` names it.
    source: &'static str,
    /// The variable, file or program that held it.
    place: String,
}

impl Origin {
    pub(crate) fn new(source: &'static str, place: impl Display) -> Self {
        let place = place.to_string();
        Self { source, place }
    }
}

impl Headers {
    pub(crate) fn new(
        _: &Permit,
        values: Vec<(String, Secret)>,
        expires_at: Timestamp,
        origin: Origin,
    ) -> Self {
        Self {
            values,
            expires_at,
            origin,
        }
    }

    /// The header `name`, whose value is `prefix` followed by `secret`.
    pub(crate) fn one(
        permit: &Permit,
        name: &str,
        prefix: &str,
        secret: &ExpiringSecret,
        origin: Origin,
    ) -> Result<Self> {
        let text = secret.text.expose().trim();
        if text.is_empty() || !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            let cause = format!("{} is empty, or is not one line of ASCII", origin.place);
            return Err(Error::invalid(cause, "make it the credential alone"));
        }
        let values = vec![(name.to_owned(), Secret::new(format!("{prefix}{text}")))];
        Ok(Self::new(permit, values, secret.until, origin))
    }

    pub(crate) fn bearer(permit: &Permit, token: &ExpiringSecret, origin: Origin) -> Result<Self> {
        Self::one(permit, "Authorization", "Bearer ", token, origin)
    }

    pub(crate) fn basic(
        cx: &Context,
        permit: &Permit,
        user: &str,
        password: &Secret,
        origin: Origin,
    ) -> Result<Self> {
        let pair = BASE64_STANDARD.encode(format!("{user}:{}", password.expose()));
        let pair = ExpiringSecret::undated(cx, Secret::new(pair));
        Self::one(permit, "Authorization", "Basic ", &pair, origin)
    }

    /// Adds a header that is no secret, and that the server needs beside the credential.
    pub(crate) fn and(mut self, name: &str, value: &str) -> Self {
        self.values.push((name.to_owned(), Secret::new(value)));
        self
    }

    /// Each header's name and value.
    pub(crate) fn values(&self) -> &[(String, Secret)] {
        &self.values
    }

    /// When Bazel must stop using the headers.
    pub(crate) fn expires_at(&self) -> Timestamp {
        self.expires_at
    }

    /// The kind of credential, as a route's `source` names it.
    pub(crate) fn source(&self) -> &'static str {
        self.origin.source
    }
}

impl Display for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, from {}", self.origin.source, self.origin.place)
    }
}
