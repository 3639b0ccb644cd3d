//! The shape of `gate.toml`. An unknown key is an error, since a typo can drop a restriction.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hallpass_core::internal::lenient;
use serde::Deserialize;

use super::values::{self, Endpoint, some_text, texts, within};
use super::{Exchange, Issuer};
use crate::policy::{Mode, Tenant, Writers};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// What the paths in the file are relative to.
    #[serde(skip)]
    pub(crate) folder: PathBuf,
    #[serde(deserialize_with = "lenient::u64")]
    pub(super) version: u64,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) listen: String,
    #[serde(deserialize_with = "values::mode")]
    pub(crate) mode: Mode,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) audience: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) audit_log: String,
    #[serde(deserialize_with = "texts")]
    pub(crate) operation_keys: Vec<String>,
    /// 0 is one for each core.
    #[serde(deserialize_with = "within::<0, 1024, _>")]
    pub(crate) workers: u32,
    #[serde(deserialize_with = "within::<1, 1_000_000, _>")]
    pub(crate) max_connections: u32,
    #[serde(deserialize_with = "within::<65_536, 1_073_741_824, _>")]
    pub(crate) max_message_bytes: u32,
    #[serde(deserialize_with = "within::<1, 86_400, _>")]
    pub(crate) idle_seconds: u32,
    #[serde(deserialize_with = "within::<0, 86_400, _>")]
    pub(crate) drain_seconds: u32,
    #[serde(deserialize_with = "within::<1, 86_400, _>")]
    pub(crate) jwks_refresh_seconds: u32,
    /// How far ahead of this clock a token's `nbf` may be.
    #[serde(deserialize_with = "within::<0, 300, _>")]
    pub(crate) clock_leeway_seconds: u32,
    pub(crate) tls: Option<Tls>,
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
            mode: Mode::Enforce,
            audience: "gf-reapi-cell.gf-rbe.svc".to_owned(),
            audit_log: "-".to_owned(),
            operation_keys: Vec::new(),
            workers: 0,
            max_connections: 10_000,
            max_message_bytes: 16 << 20,
            idle_seconds: 300,
            drain_seconds: 25,
            jwks_refresh_seconds: 300,
            clock_leeway_seconds: 0,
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

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TenantEntry {
    pub(crate) upstream: Endpoint,
    upstream_instance: Option<String>,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) upstream_isolates_instances: bool,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_ca_file: Option<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_cert_file: Option<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_key_file: Option<String>,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) advertise_api_2_0: bool,
}

impl TenantEntry {
    /// The instance name that the upstream sees. It may be empty.
    pub(crate) fn instance<'a>(&'a self, tenant: &'a Tenant) -> &'a str {
        self.upstream_instance
            .as_deref()
            .map_or(tenant.as_str(), str::trim)
    }
}
