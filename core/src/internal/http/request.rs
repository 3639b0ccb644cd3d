//! An HTTP request, and the rules for when it may be sent unencrypted.

use std::net::Ipv6Addr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Method;
use url::{Host, Url};

use super::defaults::NetworkDefaults;
use crate::{Context, Error, Result, Secret, vars};

const AWS_METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// One HTTP request. It keeps a list of its secrets, so that they can be removed from an error
/// message if the server echoes them.
#[derive(Clone, Debug)]
pub struct Request {
    pub(super) method: Method,
    pub(super) url: Url,
    pub(super) headers: Vec<(String, Secret)>,
    pub(super) body: Option<Secret>,
    /// The values to remove from any text that is quoted from the reply.
    pub(super) secrets: Vec<Secret>,
    /// PEM certificates to trust instead of the usual ones.
    pub(super) roots: Option<String>,
    pub(super) attempts: u32,
    /// Whether one attempt may use the whole timeout.
    pub(super) full_timeout_per_attempt: bool,
    pub(super) network_defaults: Option<fn(&Context) -> NetworkDefaults>,
    metadata: bool,
    plain_allowed: bool,
}

impl Request {
    /// A request with no headers and no body.
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: Vec::new(),
            body: None,
            secrets: Vec::new(),
            roots: None,
            attempts: 4,
            full_timeout_per_attempt: false,
            network_defaults: None,
            metadata: false,
            plain_allowed: false,
        }
    }

    /// A GET.
    pub fn get(url: Url) -> Self {
        Self::new(Method::GET, url)
    }

    /// A POST of a form with `plain` and `secret` fields.
    pub fn form(url: Url, plain: &[(&str, &str)], secret: &[(&str, &Secret)]) -> Self {
        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(plain)
            .extend_pairs(secret.iter().map(|(name, value)| (name, value.expose())))
            .finish();
        let mut request = Self::post(url, "application/x-www-form-urlencoded", body);
        request.secrets = secret.iter().map(|(_, value)| (*value).clone()).collect();
        request
    }

    /// A POST of JSON.
    pub fn json(url: Url, body: &serde_json::Value) -> Self {
        Self::post(url, "application/json", body.to_string())
    }

    fn post(url: Url, content_type: &str, body: String) -> Self {
        let mut request = Self::new(Method::POST, url).header("content-type", content_type);
        request.body = Some(Secret::new(body));
        request
    }

    /// Adds a header.
    #[must_use]
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), Secret::new(value)));
        self
    }

    /// Adds a header whose value is, or ends with, a secret.
    #[must_use]
    pub fn secret_header(mut self, name: &str, value: &Secret) -> Self {
        let last_word = value.expose().rsplit(' ').next();
        self.secrets.extend(last_word.map(Secret::new));
        self.header(name, value.expose())
    }

    /// Adds `Authorization: Bearer`.
    #[must_use]
    pub fn bearer(self, token: &Secret) -> Self {
        let value = Secret::new(format!("Bearer {}", token.expose()));
        self.secret_header("authorization", &value)
    }

    /// Adds `Authorization: Basic`.
    #[must_use]
    pub fn basic(mut self, user: &str, password: &Secret) -> Self {
        self.secrets.push(password.clone());
        let pair = BASE64_STANDARD.encode(format!("{user}:{}", password.expose()));
        self.secret_header("authorization", &Secret::new(format!("Basic {pair}")))
    }

    /// Trusts only the certificates in `pem`.
    #[must_use]
    pub fn trusting(mut self, pem: String) -> Self {
        self.roots = Some(pem);
        self
    }

    /// Sets the maximum number of attempts. The default is 4.
    #[must_use]
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.attempts = attempts;
        self
    }

    /// Lets one attempt use the whole timeout. This is for a request that can't be repeated once
    /// the server has acted on it.
    #[must_use]
    pub(crate) fn full_timeout_per_attempt(mut self) -> Self {
        self.full_timeout_per_attempt = true;
        self
    }

    /// Allows plain HTTP to any host, for a caller whose own configuration permits it.
    #[must_use]
    pub fn allow_plain_http(mut self, allowed: bool) -> Self {
        self.plain_allowed = allowed;
        self
    }

    /// Takes the proxy and the CA bundle from `load` when no environment variable names them.
    #[must_use]
    pub(crate) fn network_defaults(mut self, load: fn(&Context) -> NetworkDefaults) -> Self {
        self.network_defaults = Some(load);
        self
    }

    /// Marks the host as a metadata server: plain HTTP, and never through a proxy.
    #[must_use]
    pub fn metadata(mut self) -> Self {
        self.metadata = true;
        self
    }

    /// The URL for messages: without the user, the password and the query, which may hold secrets.
    pub(super) fn place(&self) -> String {
        let origin = self.url.origin().ascii_serialization();
        format!("{origin}{}", self.url.path())
    }

    /// Whether the host is this machine or its metadata server.
    pub(super) fn is_local(&self) -> bool {
        let well_known = match self.url.host() {
            Some(Host::Ipv4(address)) => address.is_link_local(),
            Some(Host::Ipv6(address)) => address == AWS_METADATA_V6,
            Some(Host::Domain(name)) => name == "metadata.google.internal",
            None => false,
        };
        self.metadata || well_known || is_loopback(&self.url)
    }

    /// Refuses plain HTTP wherever it isn't allowed.
    pub fn check_encrypted(&self, cx: &Context) -> Result<()> {
        match self.url.scheme() {
            _ if may_carry_credentials(cx, &self.url) => Ok(()),
            "http" if self.is_local() || self.plain_allowed => Ok(()),
            "http" => Err(Error::invalid(
                format!("refusing to use plain HTTP with {}", self.place()),
                format!("use https, or list the host in {}", vars::ALLOW_HTTP),
            )),
            other => Err(Error::invalid(
                format!("`{other}:` is not an HTTP URL"),
                "use an https URL",
            )),
        }
    }
}

/// Whether `url` is encrypted, stays on this machine, or has a host that the user exempted.
pub fn may_carry_credentials(cx: &Context, url: &Url) -> bool {
    let listed = || {
        let host = url.host_str().unwrap_or_default();
        let hosts = cx.var(vars::ALLOW_HTTP).unwrap_or_default();
        hosts
            .split(',')
            .any(|h| h.trim().eq_ignore_ascii_case(host))
    };
    url.scheme() == "https" || url.scheme() == "http" && (is_loopback(url) || listed())
}

/// Whether `url` names this machine.
pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_is_for_loopback_metadata_and_listed_hosts() {
        let cx = Context::from_vars([(vars::ALLOW_HTTP, "a.example, Cell.example")]);
        for (url, allowed) in [
            ("https://files.example/", true),
            ("http://127.0.0.1:1/", true),
            ("http://[::1]/", true),
            ("http://localhost/", true),
            ("http://169.254.169.254/", true),
            ("http://cell.example/", true),
            ("http://files.example/", false),
            ("http://localhost.files.example/", false),
            ("http://127.0.0.1@files.example/", false),
            ("ftp://127.0.0.1/", false),
        ] {
            let verdict = Request::get(url.parse().unwrap()).check_encrypted(&cx);
            assert_eq!(verdict.is_ok(), allowed, "{url}");
        }
    }

    #[test]
    fn a_place_has_no_password_or_query() {
        let request = Request::get("https://u:p@a.example:8/b?t=s#f".parse().unwrap());
        assert_eq!(request.place(), "https://a.example:8/b");
    }
}
