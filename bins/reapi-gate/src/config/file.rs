//! The top-level keys of `gate.toml`. An unknown key is an error, because a misspelt one could
//! silently drop a restriction.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hallpass_core::internal::lenient;
use serde::Deserialize;

use super::values::{self, some_text, some_within, texts, within};
use super::{Exchange, Issuer, PeerLimits, TenantEntry};
use crate::policy::{Mode, Tenant, Writers};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// The config's folder, which the paths in it are relative to.
    #[serde(skip)]
    pub(crate) folder: PathBuf,
    #[serde(deserialize_with = "lenient::u64")]
    pub(super) version: u64,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) listen: String,
    #[serde(deserialize_with = "some_text")]
    pub(crate) admin_listen: Option<String>,
    #[serde(deserialize_with = "values::mode")]
    pub(crate) mode: Mode,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) audience: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) audit_log: String,
    #[serde(deserialize_with = "texts")]
    pub(crate) operation_keys: Vec<String>,
    /// The number of worker threads. 0 means one for each core.
    #[serde(deserialize_with = "within::<0, 1024, _>")]
    pub(crate) workers: u32,
    #[serde(deserialize_with = "within::<1, 1_000_000, _>")]
    pub(crate) max_connections: u32,
    #[serde(deserialize_with = "within::<65_536, 1_073_741_824, _>")]
    pub(crate) max_message_bytes: u32,
    #[serde(deserialize_with = "some_within::<1, 1_048_576, _>")]
    pub(super) max_buffer_mib: Option<u32>,
    /// How often the config and its files are checked for changes. 0 means never.
    #[serde(deserialize_with = "within::<0, 86_400, _>")]
    pub(crate) watch_seconds: u32,
    #[serde(deserialize_with = "within::<1, 86_400, _>")]
    pub(crate) idle_seconds: u32,
    #[serde(deserialize_with = "within::<0, 86_400, _>")]
    pub(crate) drain_seconds: u32,
    #[serde(deserialize_with = "within::<1, 86_400, _>")]
    pub(crate) jwks_refresh_seconds: u32,
    /// How far ahead of this clock a token's `nbf` may be. Calls and the exchange have different
    /// defaults.
    #[serde(deserialize_with = "some_within::<0, 300, _>")]
    pub(crate) clock_leeway_seconds: Option<u32>,
    pub(crate) peer_limits: PeerLimits,
    pub(crate) tls: Option<Tls>,
    #[serde(deserialize_with = "values::by_tenant")]
    pub(crate) tenants: BTreeMap<Tenant, TenantEntry>,
    pub(crate) issuers: Vec<Issuer>,
    pub(crate) ac_writers: Option<Writers>,
    pub(crate) exchange: Option<Exchange>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            folder: PathBuf::new(),
            version: 1,
            listen: "127.0.0.1:8980".to_owned(),
            admin_listen: None,
            mode: Mode::Enforce,
            audience: "gf-reapi-cell.gf-rbe.svc".to_owned(),
            audit_log: "-".to_owned(),
            operation_keys: Vec::new(),
            workers: 0,
            max_connections: 10_000,
            max_message_bytes: 16 << 20,
            max_buffer_mib: None,
            watch_seconds: 1,
            idle_seconds: 300,
            drain_seconds: 25,
            jwks_refresh_seconds: 300,
            clock_leeway_seconds: None,
            peer_limits: PeerLimits::default(),
            tls: None,
            tenants: BTreeMap::new(),
            issuers: Vec::new(),
            ac_writers: None,
            exchange: None,
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) cert_file: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) key_file: String,
}
