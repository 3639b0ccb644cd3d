//! Credentials for downloads: each source turns what the user already has into a request's headers.
//!
//! A source that finds nothing fails with [`ErrorKind::NotAuthenticated`], and uses no network.

mod azure;
mod github;
mod header;
mod netrc;
mod oci;
mod s3;
mod vars;

use std::fmt::{self, Display};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
#[cfg(doc)]
use hallpass_core::ErrorKind;
use hallpass_core::cache::ExpiringSecret;
use hallpass_core::{Context, Error, Result, Secret};
pub(crate) use header::{Header, Value};
use jiff::Timestamp;
pub(crate) use s3::{S3, is_s3_host};
use url::Url;

/// A kind of credential. It displays as a route's `source`.
#[derive(Clone, Debug)]
pub(crate) enum Download {
    /// A token for GitHub.
    Github,
    /// A signature for S3, or for a store that speaks its protocol.
    S3(S3),
    /// A token for Azure Storage.
    Azure,
    /// A container registry's token for one repository.
    Oci {
        /// Whether to ask for one even without a login.
        anonymous: bool,
    },
    /// The host's entry in `.netrc`.
    Netrc,
    /// Any header.
    Header(Header),
}

/// What is to be downloaded.
pub(crate) struct Wanted<'a> {
    /// The URL.
    pub(crate) url: &'a Url,
    /// Its host, in the letter case in which it will be sent.
    pub(crate) written_host: &'a str,
    /// Its path as it will be sent, with any `..` still in it.
    pub(crate) written_path: &'a str,
    /// The folder in which a route's relative paths start.
    pub(crate) workspace: &'a Path,
}

/// What a request should carry.
pub(crate) enum Answer {
    /// These.
    Headers(Headers),
    /// Nothing, for this reason.
    Nothing(String),
}

/// Headers that are safe to send.
pub(crate) struct Headers {
    /// Each name with its value.
    pub(crate) values: Vec<(String, Secret)>,
    /// When to stop using them.
    pub(crate) expires_at: Timestamp,
    /// Where the credential is from, for a person.
    pub(crate) origin: String,
}

impl Download {
    /// The headers for one request.
    pub(crate) fn answer(&self, cx: &Context, wanted: &Wanted) -> Result<Answer> {
        match self {
            Self::Github => github::headers(cx, wanted.url).map(Answer::Headers),
            Self::S3(s3) => s3.answer(cx, wanted),
            Self::Azure => azure::answer(cx, wanted.url),
            Self::Oci { anonymous } => oci::answer(cx, wanted.url, *anonymous),
            Self::Netrc => netrc::headers(cx, wanted.url).map(Answer::Headers),
            Self::Header(header) => header.headers(cx, wanted.workspace).map(Answer::Headers),
        }
    }
}

impl Display for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Github => "github",
            Self::S3(_) => "s3",
            Self::Azure => "azure",
            Self::Oci { .. } => "oci",
            Self::Netrc => "netrc",
            Self::Header(_) => "header",
        })
    }
}

impl Headers {
    /// The header `name`, whose value is `prefix` and then what `origin` holds.
    fn one(name: &str, prefix: &str, held: &ExpiringSecret, origin: impl Display) -> Result<Self> {
        let text = held.text.expose().trim();
        if text.is_empty() || !is_printable(text) {
            let cause = format!("{origin} is empty, or is not one line of ASCII");
            return Err(Error::invalid(cause, "make it the credential alone"));
        }
        Ok(Self {
            values: vec![(name.to_owned(), Secret::new(format!("{prefix}{text}")))],
            expires_at: held.until,
            origin: origin.to_string(),
        })
    }

    fn bearer(held: &ExpiringSecret, origin: impl Display) -> Result<Self> {
        Self::one("Authorization", "Bearer ", held, origin)
    }

    fn basic(cx: &Context, user: &str, password: &Secret, origin: impl Display) -> Result<Self> {
        let pair = BASE64_STANDARD.encode(format!("{user}:{}", password.expose()));
        let held = ExpiringSecret::undated(cx, Secret::new(pair));
        Self::one("Authorization", "Basic ", &held, origin)
    }

    /// Adds a header that the server needs beside the credential.
    fn and(mut self, name: &str, value: &str) -> Self {
        self.values.push((name.to_owned(), Secret::new(value)));
        self
    }
}

fn is_printable(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

/// The answer for a URL whose query has one of these names. GitHub and registries redirect to such
/// URLs, and a store refuses a request that has two credentials.
fn already_signed(url: &Url, names: &[&str]) -> Option<Answer> {
    let is_signature = |name: &str| names.iter().any(|other| other.eq_ignore_ascii_case(name));
    let is_signed = url.query_pairs().any(|(name, _)| is_signature(&name));
    is_signed.then(|| Answer::Nothing("the URL carries its own signature".to_owned()))
}
