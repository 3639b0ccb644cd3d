//! Recognizes GitHub's host names. A server is identified by the name that `gh --hostname` takes.

use hallpass_core::internal::http::is_loopback;
use url::Url;

pub(crate) const PUBLIC: &str = "github.com";
/// The container registry of github.com.
pub(crate) const REGISTRY: &str = "ghcr.io";
/// The subdomains from which a server serves its API and its files.
const SUBDOMAINS: [&str; 3] = ["api.", "codeload.", "raw."];

/// The GitHub server that `url` belongs to. A loopback address counts as github.com, since it can
/// only be a local substitute for it, such as a mock.
pub(crate) fn server_at(url: &Url) -> &str {
    let host = url.host_str().unwrap_or_default();
    if is_loopback(url) || host.ends_with(".github.com") || host.ends_with(".githubusercontent.com")
    {
        return PUBLIC;
    }
    let parent = SUBDOMAINS.iter().find_map(|name| host.strip_prefix(name));
    parent.filter(|name| name.contains('.')).unwrap_or(host)
}

/// Whether GitHub runs the server. Any other is a customer's own GitHub Enterprise Server.
pub(crate) fn is_hosted(server: &str) -> bool {
    server == PUBLIC || server.ends_with(".ghe.com")
}
