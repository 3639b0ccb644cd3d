//! How a registry wants to be authenticated, and whether its token service can be trusted.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hallpass_core::internal::http::{is_loopback, may_carry_credentials};
use hallpass_core::{Context, Error, ErrorKind, Result};
use url::{Host, Url};

use crate::download::netrc::quoted;

#[derive(Debug, PartialEq)]
pub(super) enum Challenge {
    Basic,
    Bearer {
        realm: String,
        service: Option<String>,
    },
}

impl Challenge {
    /// Reads `WWW-Authenticate`, which may offer several schemes. A token is preferred.
    pub(super) fn parse(header: &str) -> Option<Self> {
        let mut offers = BTreeMap::<String, BTreeMap<String, String>>::new();
        let (mut scheme, mut rest) = (String::new(), header);
        while !rest.is_empty() {
            let (word, after) = rest.split_at(rest.find([' ', ',', '=']).unwrap_or(rest.len()));
            let word = word.to_ascii_lowercase();
            rest = match after.trim_start().strip_prefix('=').map(str::trim_start) {
                Some(text) => {
                    let (value, after) = quoted(text).unwrap_or_else(|| {
                        let (value, after) = text.split_once(',').unwrap_or((text, ""));
                        (value.trim().to_owned(), after)
                    });
                    offers.get_mut(&scheme)?.insert(word, value);
                    after
                }
                None => {
                    offers.entry(word.clone()).or_default();
                    scheme = word;
                    after
                }
            }
            .trim_start_matches([' ', ',']);
        }
        match offers.remove("bearer") {
            Some(mut fields) => Some(Self::Bearer {
                realm: fields.remove("realm")?,
                service: fields.remove("service"),
            }),
            None => offers.contains_key("basic").then_some(Self::Basic),
        }
    }
}

/// The token service at `realm`, if it may have the password for `registry`.
///
/// As in Docker, a registry that has proved its name may name any host, since Docker Hub and GitLab
/// both do. It may not leave TLS, or point at an inner address that isn't its own.
pub(super) fn trusted(cx: &Context, registry: &Url, realm: &str) -> Result<Url> {
    let is_beside = |url: &Url| url.host() == registry.host();
    let problem = match Url::parse(realm) {
        Err(_) => "is not a URL",
        Ok(url) if !url.username().is_empty() || url.password().is_some() => "has a user's name",
        Ok(url) if url.scheme() != "https" && url.scheme() != registry.scheme() => "is not HTTPS",
        Ok(url) if !may_carry_credentials(cx, &url) => "is not HTTPS",
        Ok(url) if is_beside(&url) || is_loopback(&url) && is_loopback(registry) => return Ok(url),
        Ok(url) if is_inner(&url) => "is at a private address",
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

fn is_inner(url: &Url) -> bool {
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
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_challenge_is_read_in_any_order_case_and_quoting() {
        let bearer = Challenge::Bearer {
            realm: "https://a/t".into(),
            service: Some("s".into()),
        };
        for header in [
            r#"Bearer realm="https://a/t",service="s""#,
            r#"bearer scope="a:pull,push", Service = s , realm="https:\//a/t""#,
            r#"Basic realm="x, Bearer realm=y", Bearer realm=https://a/t,service=s"#,
        ] {
            assert_eq!(Challenge::parse(header).as_ref(), Some(&bearer), "{header}");
        }
        assert_eq!(Challenge::parse("Basic realm=x"), Some(Challenge::Basic));
        for header in ["", "Bearer", "Negotiate", "realm=x"] {
            assert_eq!(Challenge::parse(header), None, "{header}");
        }
    }

    /// Nothing is sent here.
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
            let verdict = trusted(&cx, &registry.parse().unwrap(), realm);
            assert_eq!(verdict.is_ok(), expected, "{registry} {realm}");
        }
    }

    proptest! {
        #[test]
        fn a_realm_is_found_after_any_other_fields(fields in r#"([a-z]{1,3} ?= ?("([ ,=é]|\\")*"|[a-z]*), ?){0,4}"#) {
            let found = Challenge::parse(&format!("Bearer {fields}realm=r"));
            prop_assert_eq!(found, Some(Challenge::Bearer { realm: "r".into(), service: None }));
        }
    }
}
