//! Reads and validates `gate.toml`.

mod audience;
mod endpoint;
mod exchange;
mod file;
mod headers;
mod isolation;
mod issuer;
mod limits;
mod store;
mod tenant;
mod trust;
mod validate;
mod values;

use std::path::{Path, PathBuf};

pub(crate) use audience::{Audience, Audiences};
pub(crate) use endpoint::Endpoint;
pub(crate) use exchange::{Exchange, LoginOffer, Section};
pub(crate) use file::Config;
use hallpass_core::internal::{check_version, parse, text};
use hallpass_core::{Context, Error, Result};
pub(crate) use headers::{Headers, Source};
pub(crate) use issuer::{Issuer, KeySource, Subject};
pub(crate) use limits::{PeerLimits, TenantLimits};
pub(crate) use store::{BucketConfig, FolderLimits, Protocol, StoreConfig};
pub(crate) use tenant::TenantEntry;

use crate::policy::Mode;

/// The config's name, unless `--config` gives another.
pub(crate) const DEFAULT_FILE: &str = "gate.toml";
/// Variables that override `mode`. The first that is set wins.
const MODE_VARS: [&str; 2] = ["GF_REAPI_AUTHZ_MODE", "AUTHZ_ENFORCEMENT_MODE"];

/// Returns the error `cause; next_step` unless the condition holds.
macro_rules! require {
    ($condition:expr, $cause:literal, $next_step:expr) => {
        let holds: bool = $condition;
        if !holds {
            return Err(hallpass_core::Error::invalid(format!($cause), $next_step));
        }
    };
}
use require;

impl Config {
    /// Reads and validates `path`, but none of the files that it names.
    pub(crate) fn load(cx: &Context, path: &Path) -> Result<Self> {
        Self::from_text(cx, &text::read(path)?, path)
    }

    /// Parses and validates `text` as the contents of the file at `path`.
    pub(crate) fn from_text(cx: &Context, text: &str, path: &Path) -> Result<Self> {
        let mut config: Self = parse::toml(text, path.display())?;
        check_version(Some(config.version), path)?;
        config.folder = path.parent().unwrap_or(Path::new("")).to_owned();
        if let Some((name, value)) = MODE_VARS
            .iter()
            .find_map(|name| Some((name, cx.var(name)?)))
        {
            config.mode = Mode::parse(&value).ok_or_else(|| {
                Error::invalid(
                    format!("{name} is `{value}`"),
                    "set it to off, warn or enforce",
                )
            })?;
        }
        config
            .validate()
            .map_err(|error| error.during(path.display()))?;
        Ok(config)
    }

    pub(crate) fn audiences(&self) -> Audiences<'_> {
        let listed = (self.issuers.iter()).map(|table| (&table.issuer, table.audience.as_ref()));
        let exchanged = self.exchange.iter().flat_map(Exchange::named_audiences);
        let url = self.exchange.as_ref().map(|own| own.issuer.as_str());
        Audiences::new(&self.audience, url, listed.chain(exchanged))
    }

    /// The limit on the memory that all calls together may buffer.
    pub(crate) fn buffer_bytes(&self) -> u64 {
        let default = self.least_buffer_mib().max(1024);
        u64::from(self.max_buffer_mib.unwrap_or(default)) << 20
    }

    /// The smallest `max_buffer_mib`: four times the largest message, since one caller may be
    /// limited to a quarter.
    fn least_buffer_mib(&self) -> u32 {
        self.max_message_bytes.div_ceil(1 << 18)
    }

    /// The files that loading the config reads, which the gate watches for changes.
    pub(crate) fn files(&self, cx: &Context) -> Vec<PathBuf> {
        let (own, audiences) = (self.exchange.iter(), self.audiences());
        let exchanged =
            (own.clone().flat_map(|own| own.sections(&audiences))).map(|section| section.keys);
        let sources = self.issuers.iter().map(Issuer::key_source).chain(exchanged);
        let of_issuers = sources.flat_map(|source| [source.jwks_file, source.ca_file]);
        let named = (own.flat_map(|own| own.retired_keys.iter().chain([&own.signing_key])))
            .chain(&self.operation_keys)
            .chain(
                self.tls
                    .iter()
                    .flat_map(|tls| [&tls.cert_file, &tls.key_file]),
            )
            .chain(self.tenants.values().flat_map(TenantEntry::files));
        (named.cloned().chain(of_issuers.flatten()))
            .map(|file| self.folder.join(file))
            .chain(cx.path("SSL_CERT_FILE"))
            .collect()
    }
}
