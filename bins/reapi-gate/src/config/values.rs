//! Readers for single values of `gate.toml`.

use std::fmt;

use hallpass_core::internal::lenient;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::{Host, Url};

use crate::policy::Mode;

/// A whole number from `MIN` to `MAX`.
pub(super) fn within<'de, const MIN: u32, const MAX: u32, D: Deserializer<'de>>(
    reader: D,
) -> Result<u32, D::Error> {
    let number = u32::try_from(lenient::u64(reader)?).ok();
    number
        .filter(|number| (MIN..=MAX).contains(number))
        .ok_or_else(|| D::Error::custom(format!("expected a number from {MIN} to {MAX}")))
}

/// Text that may be left out, but not left empty.
pub(super) fn some_text<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<String>, D::Error> {
    lenient::text(reader).map(Some)
}

/// A list of texts, none of them empty.
pub(super) fn texts<'de, D: Deserializer<'de>>(reader: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    struct Text(#[serde(deserialize_with = "lenient::text")] String);
    Ok(Vec::<Text>::deserialize(reader)?
        .into_iter()
        .map(|text| text.0)
        .collect())
}

/// Like [`texts`], for a list whose absence differs from its being empty.
pub(super) fn some_texts<'de, D: Deserializer<'de>>(
    reader: D,
) -> Result<Option<Vec<String>>, D::Error> {
    texts(reader).map(Some)
}

pub(super) fn mode<'de, D: Deserializer<'de>>(reader: D) -> Result<Mode, D::Error> {
    Mode::parse(&lenient::text(reader)?)
        .ok_or_else(|| D::Error::custom("expected off, warn or enforce"))
}

pub(super) fn some_url<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<Url>, D::Error> {
    let url = http_url(&lenient::text(reader)?);
    url.map(Some)
        .ok_or_else(|| D::Error::custom("expected an http or https URL"))
}

pub(super) fn http_url(text: &str) -> Option<Url> {
    Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// `grpc://HOST:PORT` or `grpcs://HOST[:PORT]`.
#[derive(Clone, Debug)]
pub(crate) struct Endpoint {
    pub(crate) tls: bool,
    pub(crate) host: Host,
    pub(crate) port: u16,
}

impl Endpoint {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (tls, scheme) = match scheme {
            "grpc" | "http" => (false, "http"),
            "grpcs" | "https" => (true, "https"),
            _ => return None,
        };
        let url = Url::parse(&format!("{scheme}://{rest}")).ok()?;
        let bare = format!("{}/", url.origin().ascii_serialization()) == url.as_str();
        let (host, port) = (url.host()?.to_owned(), url.port_or_known_default()?);
        bare.then_some(Self { tls, host, port })
    }

    /// Whether the two plainly name one server. `check --probe` finds the other cases.
    pub(crate) fn same_server(&self, other: &Self) -> bool {
        let name = |endpoint: &Self| match endpoint.host.to_string().trim_end_matches('.') {
            "127.0.0.1" | "[::1]" => "localhost".to_owned(),
            name => name.to_owned(),
        };
        self.port == other.port && name(self) == name(other)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "grpcs" } else { "grpc" };
        write!(f, "{scheme}://{}:{}", self.host, self.port)
    }
}

impl<'de> Deserialize<'de> for Endpoint {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        Self::parse(&lenient::text(reader)?)
            .ok_or_else(|| D::Error::custom("expected grpc://HOST:PORT or grpcs://HOST:PORT"))
    }
}
