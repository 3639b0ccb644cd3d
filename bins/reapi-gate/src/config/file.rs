//! The shape of `gate.toml`. An unknown key is an error, since a typo can drop a restriction.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hallpass_core::internal::lenient;
use serde::Deserialize;
use url::Url;

use super::values::{self, Endpoint, some_text, some_texts, some_url, texts, within};
use crate::policy::{Mode, Scope, Tenant, Verb, Writers};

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

/// Who signs some tokens, and where its keys are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySource {
    pub(crate) issuer: String,
    pub(crate) jwks_url: Option<Url>,
    pub(crate) jwks_file: Option<String>,
    pub(crate) ca_file: Option<String>,
    pub(crate) bearer_token_file: Option<String>,
}

/// Declares a table with the keys that every issuer has. Serde's `flatten` would let unknown keys in.
macro_rules! issuer_table {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Clone, Debug, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            #[serde(default, deserialize_with = "some_text")]
            pub(crate) audience: Option<String>,
            #[serde(default, deserialize_with = "some_url")]
            jwks_url: Option<Url>,
            #[serde(default, deserialize_with = "some_text")]
            jwks_file: Option<String>,
            #[serde(default, deserialize_with = "some_text")]
            ca_file: Option<String>,
            #[serde(default, deserialize_with = "some_text")]
            bearer_token_file: Option<String>,
            $($fields)*
        }

        impl $name {
            pub(crate) fn key_source(&self) -> KeySource {
                KeySource {
                    issuer: self.issuer.clone(),
                    jwks_url: self.jwks_url.clone(),
                    jwks_file: self.jwks_file.clone(),
                    ca_file: self.ca_file.clone(),
                    bearer_token_file: self.bearer_token_file.clone(),
                }
            }
        }
    };
}

issuer_table!(Issuer {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    pub(crate) subjects: Option<Vec<Subject>>,
});

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Subject {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) sub: String,
    pub(crate) tenant: Tenant,
    #[serde(deserialize_with = "texts")]
    pub(super) scopes: Vec<String>,
}

impl Subject {
    /// Its scopes, where a bare verb is on its own tenant. One that doesn't parse is left out,
    /// which validation notices.
    pub(crate) fn scopes(&self) -> Vec<Scope> {
        let parse = |text: &String| match Verb::parse(text) {
            Some(verb) => Some(Scope::On(verb, self.tenant.clone())),
            None => Scope::parse(text),
        };
        self.scopes.iter().filter_map(parse).collect()
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Exchange {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) signing_key: String,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) retired_keys: Vec<String>,
    #[serde(default = "number::<3600>", deserialize_with = "within::<1, 3600, _>")]
    pub(crate) job_token_seconds: u32,
    #[serde(default = "number::<300>", deserialize_with = "within::<1, 300, _>")]
    pub(crate) developer_token_seconds: u32,
    pub(crate) github: Option<GitHub>,
    #[serde(default)]
    pub(crate) developers: Vec<Developers>,
}

issuer_table!(GitHub {
    #[serde(default = "github_issuer", deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(default = "write_refs", deserialize_with = "texts")]
    pub(crate) write_refs: Vec<String>,
    #[serde(default = "write_events", deserialize_with = "texts")]
    pub(crate) write_events: Vec<String>,
    #[serde(default)]
    pub(crate) repositories: Vec<Repository>,
});

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Repository {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) repository: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) repository_id: String,
    pub(crate) tenant: Tenant,
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) write_refs: Option<Vec<String>>,
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) write_events: Option<Vec<String>>,
}

issuer_table!(Developers {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) emails: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) email_domains: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) subjects: Vec<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) hosted_domain: Option<String>,
    pub(crate) tenants: Vec<Tenant>,
});

fn number<const N: u32>() -> u32 {
    N
}

fn github_issuer() -> String {
    "https://token.actions.githubusercontent.com".to_owned()
}

fn write_refs() -> Vec<String> {
    vec!["refs/heads/main".to_owned()]
}

fn write_events() -> Vec<String> {
    ["push", "workflow_dispatch", "schedule"]
        .map(str::to_owned)
        .into()
}
