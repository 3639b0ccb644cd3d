//! The names of GitHub's servers. A server is called what `gh --hostname` calls it.

use hallpass_core::internal::http::is_loopback;
use url::Url;

pub(crate) const PUBLIC: &str = "github.com";
/// The container registry of github.com.
pub(crate) const REGISTRY: &str = "ghcr.io";
/// The subdomains from which a server serves its API and its files.
const SUBDOMAINS: [&str; 3] = ["api.", "codeload.", "raw."];

/// The server that `url` is a part of. One on this machine can only be a stand-in for github.com.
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
