//! The one case in which a credential goes to a host other than its owner: a container registry
//! names the service that exchanges its logins for tokens.

use std::net::IpAddr;

use hallpass_core::internal::http::{is_loopback, may_carry_credentials};
use hallpass_core::{Context, Error, ErrorKind, Result};
use url::{Host, Url};

/// The token service at `realm`, if it may be sent the login for `registry`.
///
/// As in Docker, a registry that was reached over HTTPS may name any public host, because Docker
/// Hub and GitLab both do. It may not name plain HTTP, or a private address other than its own.
pub(crate) fn trusted_token_service(cx: &Context, registry: &Url, realm: &str) -> Result<Url> {
    let is_same_host = |url: &Url| url.host() == registry.host();
    let problem = match Url::parse(realm) {
        Err(_) => "is not a URL",
        Ok(url) if !url.username().is_empty() || url.password().is_some() => "has a user's name",
        Ok(url) if url.scheme() != "https" && url.scheme() != registry.scheme() => "is not HTTPS",
        Ok(url) if !may_carry_credentials(cx, &url) => "is not HTTPS",
        Ok(url) if is_same_host(&url) || is_loopback(&url) && is_loopback(registry) => {
            return Ok(url);
        }
        Ok(url) if is_private(&url) => "is at a private address",
        Ok(_) if registry.scheme() != "https" => "is on another host, named over plain HTTP",
        Ok(url) => return Ok(url),
    };
    let cause = format!(
        "refusing the token service that {} names: it {problem}",
        registry.origin().ascii_serialization()
    );
    let next_step = "correct the `realm` in the registry's configuration";
    Err(Error::new(ErrorKind::Refused, cause, next_step))
}

fn is_private(url: &Url) -> bool {
    let address = match url.host() {
        Some(Host::Ipv4(address)) => IpAddr::V4(address),
        Some(Host::Ipv6(address)) => address.to_canonical(),
        Some(Host::Domain(name)) => {
            return name.trim_end_matches('.').rsplit('.').next() == Some("localhost");
        }
        None => return true,
    };
    address.is_loopback()
        || address.is_unspecified()
        || match address {
            IpAddr::V4(address) => address.is_private() || address.is_link_local(),
            IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_registry_may_name_any_public_https_host_or_itself() {
        let cx = Context::from_vars([("HALLPASS_ALLOW_HTTP", "r.example")]);
        for (registry, realm, expected) in [
            ("https://r.example", "https://auth.other.example/t", true),
            ("https://10.0.0.1", "https://10.0.0.1:5001/t", true),
            ("http://localhost:1", "http://127.0.0.1:2/t", true),
            ("http://r.example", "http://r.example:2/t", true),
            ("http://r.example", "https://other.example/t", false),
            ("http://localhost:1", "http://other.example/t", false),
            ("https://r.example", "http://r.example/t", false),
            ("https://r.example", "https://u:p@r.example/t", false),
            ("https://r.example", "https://localhost./t", false),
            ("https://r.example", "https://10.0.0.1/t", false),
            ("https://r.example", "https://169.254.0.1/t", false),
            ("https://r.example", "https://[::ffff:127.0.0.1]/t", false),
            ("https://r.example", "file:///t", false),
            ("https://r.example", "/t", false),
        ] {
            let verdict = trusted_token_service(&cx, &registry.parse().unwrap(), realm);
            assert_eq!(verdict.is_ok(), expected, "{registry} {realm}");
        }
    }
}
