//! Parses the cell's address, and derives the forms that `.bazelrc` and `.hallpass.toml` need.

use hallpass_core::internal::http::may_carry_credentials;
use hallpass_core::{Context, Error, Result};
use url::{Host, Url};

use crate::target::Target;

pub(super) struct Address {
    /// The gate's HTTP URL, with no path.
    pub(super) origin: Url,
    /// The value for `--remote_cache`.
    pub(super) remote_cache: String,
    /// What Bazel will ask the helper about.
    pub(super) target: Target,
}

impl Address {
    /// Accepts `grpcs://`, `https://` or a bare host. It also accepts `grpc://` and `http://` for a
    /// host that may be sent credentials without TLS.
    pub(super) fn parse(cx: &Context, text: &str) -> Result<Self> {
        // The text isn't shown: it may hold a password.
        let refuse = |why: &str| {
            let next_step = "give it as grpcs://HOST or grpcs://HOST:PORT";
            Error::invalid(format!("the cell's URL {why}"), next_step)
        };
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("grpcs", text));
        let (web, grpc) = match scheme.to_ascii_lowercase().as_str() {
            "grpcs" | "https" => ("https", "grpcs"),
            "grpc" | "http" => ("http", "grpc"),
            _ => return Err(refuse("is not for gRPC or HTTP")),
        };
        let authority = rest.trim_end_matches("/v1/token/exchange");
        let authority = authority.trim_end_matches('/');
        if authority.contains(['/', '@', '?', '#']) {
            return Err(refuse("has more than a host and a port"));
        }
        let origin = Target::parse(&format!("{web}://{authority}"))
            .map_err(|_| refuse("has no valid host"))?
            .url()
            .clone();
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-.".contains(&byte);
        let host = match origin.host() {
            Some(Host::Domain(name)) if name.bytes().all(plain) => name.to_owned(),
            Some(Host::Ipv4(address)) => address.to_string(),
            _ => return Err(refuse("has a host to which Bazel can't scope a helper")),
        };
        if !may_carry_credentials(cx, &origin) {
            return Err(Error::invalid(
                format!("refusing to send tokens to {host} unencrypted"),
                "use grpcs://, or list the host in HALLPASS_ALLOW_HTTP",
            ));
        }
        // Bazel's default port is 443 even without TLS.
        let port = origin.port().or((grpc == "grpc").then_some(80));
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        let remote_cache = format!("{grpc}://{host}{port}");
        Ok(Self {
            target: Target::parse(&remote_cache)?,
            origin,
            remote_cache,
        })
    }
}
