//! The address of a backend.

use std::fmt;
use std::path::PathBuf;

use hallpass_core::internal::lenient;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use url::{Host, Url};

#[derive(Clone, Debug)]
pub(crate) enum Endpoint {
    /// `grpc://HOST:PORT` or `grpcs://HOST[:PORT]`.
    Tcp { tls: bool, host: Host, port: u16 },
    /// `unix:///PATH`.
    Unix(PathBuf),
}

impl Endpoint {
    fn parse(text: &str) -> Result<Self, &'static str> {
        match text.strip_prefix("unix:") {
            Some(_) if !cfg!(unix) => Err("this system has no unix sockets"),
            Some(rest) => Some(rest.strip_prefix("//").unwrap_or(rest))
                .filter(|path| path.starts_with('/') && !path.ends_with('/'))
                .map(|path| Self::Unix(path.into()))
                .ok_or("expected unix:///PATH, with three slashes"),
            None => Self::parse_tcp(text).ok_or("expected grpc://HOST:PORT or grpcs://HOST:PORT"),
        }
    }

    fn parse_tcp(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://")?;
        let (tls, scheme) = match scheme {
            "grpc" | "http" => (false, "http"),
            "grpcs" | "https" => (true, "https"),
            _ => return None,
        };
        let url = Url::parse(&format!("{scheme}://{rest}")).ok()?;
        let bare = format!("{}/", url.origin().ascii_serialization()) == url.as_str();
        let (host, port) = (url.host()?.to_owned(), url.port_or_known_default()?);
        bare.then_some(Self::Tcp { tls, host, port })
    }

    pub(crate) fn has_tls(&self) -> bool {
        matches!(self, Self::Tcp { tls: true, .. })
    }

    /// Whether the two addresses are evidently the same server. It resolves no names; `check
    /// --probe` finds the other cases.
    pub(crate) fn same_server(&self, other: &Self) -> bool {
        let place = |endpoint: &Self| match endpoint {
            Self::Tcp { host, port, .. } => match host.to_string().trim_end_matches('.') {
                "127.0.0.1" | "[::1]" => (PathBuf::from("localhost"), Some(*port)),
                name => (name.into(), Some(*port)),
            },
            Self::Unix(path) => (path.clone(), None),
        };
        place(self) == place(other)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { tls, host, port } => {
                let scheme = if *tls { "grpcs" } else { "grpc" };
                write!(f, "{scheme}://{host}:{port}")
            }
            Self::Unix(path) => write!(f, "unix://{}", path.display()),
        }
    }
}

/// One endpoint, or a list of at least one.
pub(super) fn endpoints<'de, D: Deserializer<'de>>(reader: D) -> Result<Vec<Endpoint>, D::Error> {
    let values = match Value::deserialize(reader)? {
        Value::Array(values) => values,
        one => vec![one],
    };
    let mut all: Vec<Endpoint> = Vec::new();
    for value in values {
        let text = lenient::text(value).map_err(D::Error::custom)?;
        let endpoint = Endpoint::parse(&text).map_err(D::Error::custom)?;
        if all
            .iter()
            .any(|old| old.to_string() == endpoint.to_string())
        {
            return Err(D::Error::custom(format!("{endpoint} is listed twice")));
        }
        all.push(endpoint);
    }
    if all.is_empty() {
        return Err(D::Error::custom("expected at least one address"));
    }
    Ok(all)
}
