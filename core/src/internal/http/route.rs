//! The way to a server: through which proxy, and trusting whom.

use std::path::PathBuf;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{NoProxy, Proxy};

use super::Request;
use crate::gcloud::Properties;
use crate::{Context, Error, Result, vars};

const GCLOUD_ROOTS: &str = "core/custom_ca_certs_file";

/// Each part comes with the name of the setting that chose it. It has no `Debug`, since a proxy's
/// URL may hold a password.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Route {
    proxy: Option<(String, String)>,
    /// A bundle to trust instead of the system's.
    pub(super) roots: Option<(PathBuf, String)>,
}

impl Route {
    /// Our variables decide. For a call to Google, gcloud's properties fill in what they leave open.
    pub(super) fn of(cx: &Context, request: &Request) -> Result<Self> {
        let gcloud = request.is_for_google.then(|| Properties::ambient(cx));
        let proxy = match (first(cx, &vars::HTTPS_PROXY), &gcloud) {
            _ if request.is_local() || is_off(cx) => None,
            (None, Some(gcloud)) => {
                gcloud_proxy(gcloud)?.map(|url| (url, "gcloud's `proxy/address`".to_owned()))
            }
            (named, _) => named,
        };
        let named = cx
            .path(vars::SSL_CERT_FILE)
            .map(|path| (path, vars::SSL_CERT_FILE.to_owned()));
        let roots = named.or_else(|| {
            let gcloud = gcloud?;
            Some((
                gcloud.get(GCLOUD_ROOTS)?.into(),
                gcloud.origin(GCLOUD_ROOTS),
            ))
        });
        Ok(Self { proxy, roots })
    }

    pub(super) fn proxy(&self, cx: &Context) -> Result<Option<Proxy>> {
        let Some((url, setting)) = &self.proxy else {
            return Ok(None);
        };
        let proxy = Proxy::https(url).map_err(|_| {
            Error::invalid(format!("{setting} is not a URL"), "correct or unset it")
        })?;
        let (exceptions, _) = first(cx, &vars::NO_PROXY).unwrap_or_default();
        Ok(Some(proxy.no_proxy(NoProxy::from_string(&exceptions))))
    }
}

/// Whether `NO_PROXY` has `*`, which to reqwest is every name but no address.
fn is_off(cx: &Context) -> bool {
    let (exceptions, _) = first(cx, &vars::NO_PROXY).unwrap_or_default();
    exceptions.split(',').any(|entry| entry.trim() == "*")
}

/// The value and the name of the first variable that is set.
fn first(cx: &Context, names: &[&str]) -> Option<(String, String)> {
    names
        .iter()
        .find_map(|&name| Some((cx.var(name)?, name.to_owned())))
}

fn gcloud_proxy(gcloud: &Properties) -> Result<Option<String>> {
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
            assert_eq!(gcloud_proxy(&gcloud).unwrap().unwrap(), expected);
        }
    }
}
