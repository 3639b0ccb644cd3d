//! The proxy and the CA bundle that gcloud is configured to reach Google with.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::properties::Properties;
use crate::internal::http::{NetworkDefaults, Setting};
use crate::{Context, Error, Result};

const CA_BUNDLE: &str = "core/custom_ca_certs_file";

/// gcloud's network settings. Every request to Google uses them.
pub(crate) fn network(cx: &Context) -> NetworkDefaults {
    let gcloud = Properties::ambient(cx);
    let named = |value| Setting {
        value,
        name: "gcloud's `proxy/address`".to_owned(),
    };
    NetworkDefaults {
        proxy: proxy_url(&gcloud).map(|url| url.map(named)),
        ca_bundle: gcloud.get(CA_BUNDLE).map(|path| Setting {
            value: path.into(),
            name: gcloud.origin(CA_BUNDLE),
        }),
    }
}

fn proxy_url(gcloud: &Properties) -> Result<Option<String>> {
    let get = |name| gcloud.get(&format!("proxy/{name}"));
    let invalid = |cause| Err(Error::invalid(cause, "correct it with `gcloud config set`"));
    let (kind, address, port) = match (get("type"), get("address"), get("port")) {
        (Some(kind), Some(address), Some(port)) => (kind, address, port),
        (None, None, None) => return Ok(None),
        _ => {
            return invalid(
                "gcloud's proxy needs all of `proxy/type`, `proxy/address` and `proxy/port`",
            );
        }
    };
    let Ok(port) = port.parse::<u16>() else {
        return invalid("gcloud's `proxy/port` is not a port");
    };
    let is_true = |text: String| ["1", "true", "on", "yes", "y"].contains(&&*text.to_lowercase());
    let proxy_resolves = get("rdns").is_none_or(is_true);
    let scheme = match (kind.as_str(), proxy_resolves) {
        ("http" | "http_no_tunnel", _) => "http",
        ("socks4", false) => "socks4",
        ("socks4", true) => "socks4a",
        ("socks5", false) => "socks5",
        ("socks5", true) => "socks5h",
        _ => return invalid("gcloud's `proxy/type` is not http, socks4 or socks5"),
    };
    let encode = |part: Option<String>| {
        utf8_percent_encode(&part.unwrap_or_default(), NON_ALPHANUMERIC).to_string()
    };
    let login = match (get("username"), get("password")) {
        (None, None) => String::new(),
        (user, password) => format!("{}:{}@", encode(user), encode(password)),
    };
    Ok(Some(format!("{scheme}://{login}{address}:{port}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rdns_says_who_resolves_the_name() {
        for (kind, rdns, expected) in [
            ("socks4", "", "socks4a://p:1"),
            ("socks4", "False", "socks4://p:1"),
            ("socks5", "ON", "socks5h://p:1"),
            ("socks5", "0", "socks5://p:1"),
            ("http", "0", "http://p:1"),
            ("http_no_tunnel", "", "http://p:1"),
        ] {
            let gcloud = Properties::ambient(&Context::from_vars([
                ("CLOUDSDK_PROXY_TYPE", kind),
                ("CLOUDSDK_PROXY_ADDRESS", "p"),
                ("CLOUDSDK_PROXY_PORT", "1"),
                ("CLOUDSDK_PROXY_RDNS", rdns),
            ]));
            assert_eq!(proxy_url(&gcloud).unwrap().unwrap(), expected);
        }
    }
}
