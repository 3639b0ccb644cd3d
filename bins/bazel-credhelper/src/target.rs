//! The URI that Bazel asks about.

use hallpass_core::{Error, Result};
use url::{Host, Position, Url};

/// An `http` or `https` URL with a host.
#[derive(Debug)]
pub(crate) struct Target {
    url: Url,
    /// The host and the path before parsing normalized them. A signature must cover these forms.
    written_host: String,
    written_path: String,
}

impl Target {
    /// Takes gRPC's schemes too, and reads them as `https`, as Bazel does.
    pub(crate) fn parse(uri: &str) -> Result<Self> {
        // The URI isn't shown: it may hold a password or a signature.
        let refuse = |why| Error::invalid(format!("the URI {why}"), "expected https://HOST/PATH");
        // URL parsers disagree on these characters, so Bazel could see another host than we do.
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
            .filter(|_| !rest.starts_with('/'))
            .ok_or_else(|| refuse("has no valid host"))?;

        let rest = rest.split(['?', '#']).next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let address = authority.rsplit('@').next().unwrap_or_default();
        let host = match address.rfind(']') {
            Some(end) => &address[..=end],
            None => address.split(':').next().unwrap_or_default(),
        };
        // To this parser `0177.0.0.1` is loopback, and to Java's it is 177.0.0.1.
        let is_plain = host.eq_ignore_ascii_case(url.host_str().unwrap_or_default());
        if !is_plain && !matches!(url.host(), Some(Host::Ipv6(_))) {
            return Err(refuse("spells its host in a way that parsers disagree on"));
        }
        Ok(Self {
            written_host: host.to_owned(),
            written_path: as_sent(path),
            url,
        })
    }

    pub(crate) fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    pub(crate) fn url(&self) -> &Url {
        &self.url
    }

    pub(crate) fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default()
    }

    /// The host, with the port unless it is the scheme's default.
    pub(crate) fn authority(&self) -> &str {
        &self.url[Position::BeforeHost..Position::AfterPort]
    }

    /// The host in the letter case in which Bazel will send it.
    pub(crate) fn written_host(&self) -> &str {
        &self.written_host
    }

    /// The path as Bazel will send it, with any `..` still in it.
    pub(crate) fn written_path(&self) -> &str {
        &self.written_path
    }
}

/// Bazel 7 treats each byte of a URL's UTF-8 as a character, so it asks about `Ã©` and sends `é`.
fn as_sent(path: &str) -> String {
    let bytes: Option<Vec<u8>> = path.chars().map(|c| c.try_into().ok()).collect();
    let decoded = bytes.and_then(|bytes| String::from_utf8(bytes).ok());
    decoded.unwrap_or_else(|| path.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_and_the_path_are_kept_as_they_are_sent() {
        for (uri, host, path) in [
            ("https://u:p@A.example:8/a/../b?c/d", "A.example", "/a/../b"),
            ("https://[0::1]:8#/a", "[0::1]", ""),
            ("https://a.example/Ã©", "a.example", "/é"),
            ("https://a.example/é", "a.example", "/é"),
            ("https://a.example/日", "a.example", "/日"),
        ] {
            let target = Target::parse(uri).unwrap();
            assert_eq!([target.written_host, target.written_path], [host, path]);
        }
        for host in ["0177.0.0.1", "127.1", "ｇithub.com", "github%2ecom"] {
            assert!(
                Target::parse(&format!("https://{host}/")).is_err(),
                "{host}"
            );
        }
    }
}
