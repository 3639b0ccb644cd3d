//! Chooses the proxy and the CA bundle for a request.

use std::path::PathBuf;

use reqwest::{NoProxy, Proxy};

use super::defaults::Setting;
use super::request::Request;
use crate::{Context, Error, Result, vars};

/// How a server is reached. Requests with equal routes can share a client.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Route {
    proxy: Option<Setting<String>>,
    /// A bundle to trust instead of the system's certificates.
    pub(super) ca_bundle: Option<Setting<PathBuf>>,
    /// Certificates to trust in addition.
    pub(super) extra_ca_files: Vec<PathBuf>,
}

impl Route {
    /// The environment variables come first, then the request's network defaults.
    pub(super) fn of(cx: &Context, request: &Request) -> Result<Self> {
        let defaults = request.network_defaults.map(|load| load(cx));
        let (default_proxy, default_bundle) = defaults.map(|d| (d.proxy, d.ca_bundle)).unzip();
        let proxy = match first_set(cx, &vars::HTTPS_PROXY) {
            _ if request.is_local() || is_proxy_disabled(cx) => None,
            None => default_proxy.transpose()?.flatten(),
            named => named,
        };
        let named_bundle = cx.path(vars::SSL_CERT_FILE).map(|value| Setting {
            value,
            name: vars::SSL_CERT_FILE.to_owned(),
        });
        Ok(Self {
            proxy,
            ca_bundle: named_bundle.or(default_bundle.flatten()),
            extra_ca_files: cx.extra_ca_files(),
        })
    }

    pub(super) fn proxy(&self, cx: &Context) -> Result<Option<Proxy>> {
        let Some(Setting { value, name }) = &self.proxy else {
            return Ok(None);
        };
        let proxy = Proxy::https(value)
            .map_err(|_| Error::invalid(format!("{name} is not a URL"), "correct or unset it"))?;
        Ok(Some(proxy.no_proxy(NoProxy::from_string(&no_proxy(cx)))))
    }
}

/// Whether `NO_PROXY` contains `*`. reqwest applies that to host names but not to IP addresses.
fn is_proxy_disabled(cx: &Context) -> bool {
    no_proxy(cx).split(',').any(|entry| entry.trim() == "*")
}

fn no_proxy(cx: &Context) -> String {
    first_set(cx, &vars::NO_PROXY).map_or_else(String::new, |setting| setting.value)
}

fn first_set(cx: &Context, names: &[&str]) -> Option<Setting<String>> {
    names.iter().find_map(|&name| {
        Some(Setting {
            value: cx.var(name)?,
            name: name.to_owned(),
        })
    })
}
