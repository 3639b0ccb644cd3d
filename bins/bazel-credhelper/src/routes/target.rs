//! The URI that Bazel asks about.

use hallpass_core::{Error, Result};
use url::Url;

/// An `http` or `https` URL with a host.
#[derive(Debug)]
pub(crate) struct Target(Url);

impl Target {
    /// Takes gRPC's schemes too, and reads them as `https`, as Bazel does.
    pub(crate) fn parse(uri: &str) -> Result<Self> {
        // The URI isn't shown: it may hold a password or a signature.
        let refuse = |why| Error::invalid(format!("the URI {why}"), "expected https://HOST/PATH");
        // URL parsers disagree on these, and so could disagree on the host.
        if uri
            .chars()
            .any(|c| c == '\\' || c.is_whitespace() || c.is_control())
        {
            return Err(refuse("has a backslash, a space or a control character"));
        }
        let (scheme, rest) = uri
            .split_once("://")
            .ok_or_else(|| refuse("has no scheme"))?;
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "http" => "http",
            "https" | "grpc" | "grpcs" => "https",
            _ => return Err(refuse("is not for HTTP or gRPC")),
        };
        let url = Url::parse(&format!("{scheme}://{rest}"))
            .ok()
            .filter(|_| !rest.starts_with('/'));
        url.map(Self).ok_or_else(|| refuse("has no valid host"))
    }

    pub(crate) fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }

    pub(crate) fn url(&self) -> &Url {
        &self.0
    }

    pub(crate) fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }
}
