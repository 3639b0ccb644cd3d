//! One `[tenants.NAME]` table: the tenant's store or upstreams, its instance names and its limits.

use std::path::Path;
use std::time::Duration;

use hallpass_core::Result;
use hallpass_core::internal::lenient;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use url::{Host, Url};

use super::endpoint::{Endpoint, endpoints};
use super::headers::{self, Headers, Source};
use super::store::{self, BucketConfig, FolderLimits, Location, Protocol, StoreConfig};
use super::values::{some_text, some_url, some_within, texts};
use super::{TenantLimits, require};
use crate::base::clip;
use crate::policy::admission::Pattern;
use crate::policy::instance::{Names, is_instance, is_plain};
use crate::policy::{Offering, Service, Tenant, Verb};

const DEFAULT_STORE_MIB: u32 = 20_480;
const DEFAULT_LAYER_SHARE_PERCENT: u32 = 25;
const DEFAULT_STORE_TIMEOUT_SECONDS: u32 = 10;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TenantEntry {
    #[serde(default, deserialize_with = "endpoints")]
    upstream: Vec<Endpoint>,
    store: Option<Location>,
    #[serde(default, deserialize_with = "some_within::<1, { u32::MAX }, _>")]
    max_store_mib: Option<u32>,
    #[serde(default, deserialize_with = "some_within::<0, 100, _>")]
    layer_share_percent: Option<u32>,
    #[serde(default, deserialize_with = "some_url")]
    store_endpoint: Option<Url>,
    #[serde(default, deserialize_with = "some_text")]
    store_region: Option<String>,
    #[serde(default, deserialize_with = "some_within::<1, 3600, _>")]
    store_timeout_seconds: Option<u32>,
    #[serde(default, deserialize_with = "instances")]
    instances: Vec<Pattern>,
    upstream_instance: Option<String>,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) upstream_isolates_instances: bool,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) upstream_verifies_digests: bool,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_ca_file: Option<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_cert_file: Option<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) upstream_key_file: Option<String>,
    #[serde(default)]
    upstream_headers: Headers,
    #[serde(default, deserialize_with = "headers::forwarded")]
    pub(crate) forward_headers: Option<Vec<Pattern>>,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) advertise_api_2_0: bool,
    #[serde(default, deserialize_with = "read_verbs")]
    anonymous: Vec<Verb>,
    #[serde(default, deserialize_with = "endpoints")]
    execution_upstream: Vec<Endpoint>,
    #[serde(default, deserialize_with = "endpoints")]
    asset_upstream: Vec<Endpoint>,
    #[serde(default, deserialize_with = "endpoints")]
    bes_upstream: Vec<Endpoint>,
    bes_headers: Option<Headers>,
    #[serde(default)]
    pub(crate) limits: TenantLimits,
}

impl TenantEntry {
    /// The instance names that callers may use for the tenant, and the one that its backend gets.
    pub(crate) fn names(&self, tenant: &Tenant) -> Names {
        Names {
            tenant: tenant.clone(),
            extra: self.instances.clone(),
            fixed: (self.upstream_instance.as_ref()).map(|name| name.trim().to_owned()),
        }
    }

    /// The services that the tenant has a backend for, and what it allows without a token.
    pub(crate) fn offering(&self) -> Offering {
        let has = |service| !self.endpoints(service).is_empty();
        // Without an `execution_upstream`, execution goes to the `upstream`.
        let served = |&service: &Service| {
            has(service)
                || (service == Service::Execution && has(Service::Cache))
                || (service == Service::Cache && self.store.is_some())
        };
        Offering {
            services: Service::ALL.into_iter().filter(served).collect(),
            anonymous: self.anonymous.clone(),
        }
    }

    /// The tenant's own store, if it has one. A relative path starts at `folder`.
    pub(crate) fn store(&self, folder: &Path) -> Option<StoreConfig> {
        let mib = self.max_store_mib.unwrap_or(DEFAULT_STORE_MIB);
        let share = (self.layer_share_percent).unwrap_or(DEFAULT_LAYER_SHARE_PERCENT);
        let seconds = (self.store_timeout_seconds).unwrap_or(DEFAULT_STORE_TIMEOUT_SECONDS);
        Some(match self.store.as_ref()? {
            Location::Folder(path) => StoreConfig::Folder {
                path: store::resolve(&folder.join(path)),
                limits: FolderLimits {
                    max_bytes: u64::from(mib) << 20,
                    layer_share_percent: share,
                },
            },
            Location::Bucket(address) => StoreConfig::Bucket(BucketConfig {
                address: address.clone(),
                endpoint: self.store_endpoint.clone(),
                region: self.store_region.clone(),
                timeout: Duration::from_secs(seconds.into()),
            }),
        })
    }

    fn bucket_protocol(&self) -> Option<Protocol> {
        match &self.store {
            Some(Location::Bucket(address)) => Some(address.protocol),
            _ => None,
        }
    }

    /// Empty where the service has no upstream.
    pub(crate) fn endpoints(&self, service: Service) -> &[Endpoint] {
        match service {
            Service::Cache => &self.upstream,
            Service::Execution => &self.execution_upstream,
            Service::Assets => &self.asset_upstream,
            Service::Events => &self.bes_upstream,
        }
    }

    /// The servers that keep data under the tenant's instance names.
    pub(super) fn data_servers(&self) -> impl Iterator<Item = &Endpoint> {
        self.upstream
            .iter()
            .chain(&self.execution_upstream)
            .chain(&self.asset_upstream)
    }

    /// The credentials for the upstream of `service`. Without `bes_headers`, the build event server
    /// gets `upstream_headers` only if it is also one of the tenant's data servers.
    pub(crate) fn headers(&self, service: Service) -> Option<&Headers> {
        let holds_data = |server| self.data_servers().any(|own| own.same_server(server));
        match (service, &self.bes_headers) {
            (Service::Events, Some(own)) => Some(own),
            (Service::Events, None) if !self.bes_upstream.iter().all(holds_data) => None,
            _ => Some(&self.upstream_headers),
        }
    }

    pub(crate) fn has_tls(&self) -> bool {
        (self.data_servers().chain(&self.bes_upstream)).any(Endpoint::has_tls)
    }

    fn all_headers(&self) -> impl Iterator<Item = &Source> {
        let tables = self.bes_headers.iter().chain([&self.upstream_headers]);
        tables
            .flat_map(|headers| &headers.0)
            .map(|(_, source)| source)
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.all_headers().next().is_some()
    }

    /// The files that the table names. A change to one reloads the config.
    pub(super) fn files(&self) -> impl Iterator<Item = &String> {
        let headers = self.all_headers().filter_map(|source| match source {
            Source::File(file) => Some(file),
            Source::Env(_) => None,
        });
        headers
            .chain(&self.upstream_ca_file)
            .chain(&self.upstream_cert_file)
            .chain(&self.upstream_key_file)
    }

    pub(super) fn validate(&self, name: &Tenant) -> Result<()> {
        self.validate_store(name)?;
        require!(
            self.names(name).fixed.as_deref().is_none_or(is_instance),
            "`tenants.{name}.upstream_instance` is not an instance name",
            "leave out empty segments and reserved words such as `blobs` and `uploads`"
        );
        require!(
            self.upstream_cert_file.is_some() == self.upstream_key_file.is_some(),
            "`tenants.{name}` has only one of `upstream_cert_file` and `upstream_key_file`",
            "give both or neither"
        );
        require!(
            self.has_tls()
                || (self.upstream_cert_file.is_none()
                    && (self.upstream_ca_file.is_none() || self.bucket_protocol().is_some())),
            "`tenants.{name}` names certificates for an upstream without TLS",
            "use grpcs://"
        );
        require!(
            self.bes_headers.is_none() || !self.bes_upstream.is_empty(),
            "`tenants.{name}` has `bes_headers` without `bes_upstream`",
            "give both or neither"
        );
        Ok(())
    }

    fn validate_store(&self, name: &Tenant) -> Result<()> {
        use Protocol::{CloudStorage, S3, WebDav};
        require!(
            self.store.is_some() || !self.upstream.is_empty(),
            "`tenants.{name}` has neither `store` nor `upstream`",
            "give it a folder or a bucket as its `store`, or a cache server as its `upstream`"
        );
        require!(
            self.store.is_none() || self.upstream.is_empty(),
            "`tenants.{name}` has both `store` and `upstream`",
            "keep one"
        );
        let protocol = self.bucket_protocol();
        let in_folder = (
            self.store.is_some() && protocol.is_none(),
            "a store in a folder",
        );
        let in_bucket = (protocol.is_some(), "a store in a bucket or in WebDAV");
        let in_cloud = (
            matches!(protocol, Some(CloudStorage | S3)),
            "a store in Cloud Storage or S3",
        );
        let in_s3 = (protocol == Some(S3), "a store in S3");
        let has_upstream = (Service::ALL.into_iter())
            .any(|service| service != Service::Events && !self.endpoints(service).is_empty());
        let sends_headers = (
            has_upstream || protocol == Some(WebDav),
            "an upstream or a store in WebDAV",
        );
        for (key, is_set, (applies, kind)) in [
            ("max_store_mib", self.max_store_mib.is_some(), in_folder),
            (
                "layer_share_percent",
                self.layer_share_percent.is_some(),
                in_folder,
            ),
            (
                "store_timeout_seconds",
                self.store_timeout_seconds.is_some(),
                in_bucket,
            ),
            ("store_endpoint", self.store_endpoint.is_some(), in_cloud),
            ("store_region", self.store_region.is_some(), in_s3),
            (
                "upstream_headers",
                !self.upstream_headers.0.is_empty(),
                sends_headers,
            ),
        ] {
            require!(
                applies || !is_set,
                "`tenants.{name}.{key}` is only for {kind}",
                "remove it"
            );
        }
        if let Some(endpoint) = &self.store_endpoint {
            require!(
                store::is_plain(endpoint),
                "`tenants.{name}.store_endpoint` has a user, a password or a query",
                "write it like \"https://minio.example.com:9000\""
            );
            require!(
                protocol == Some(S3) || endpoint.scheme() == "https" || is_loopback(endpoint),
                "`tenants.{name}.store_endpoint` would send Google's token without TLS",
                "use https://"
            );
        }
        Ok(())
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// Parses `instances`, and refuses a pattern that no valid instance name could match.
fn instances<'de, D: Deserializer<'de>>(reader: D) -> std::result::Result<Vec<Pattern>, D::Error> {
    let pattern = |text: String| {
        let (text, pattern) = (text.trim(), Pattern::new(text.trim()));
        match pattern.is_exact() {
            true if is_instance(text) && !text.contains(char::is_control) => Ok(pattern),
            false if is_plain(text) => Ok(pattern),
            _ => Err(D::Error::custom(format!(
                "`{}` can match no instance name: it has an empty segment, a reserved word such as `blobs`, or an unusual character",
                clip(text)
            ))),
        }
    };
    Vec::deserialize(reader)?.into_iter().map(pattern).collect()
}

/// Parses `anonymous`, which may hold only the verbs that read.
fn read_verbs<'de, D: Deserializer<'de>>(reader: D) -> std::result::Result<Vec<Verb>, D::Error> {
    let verb = |text: &String| Verb::parse(text).filter(|verb| Verb::READ_ONLY.contains(verb));
    let verbs: Option<_> = texts(reader)?.iter().map(verb).collect();
    verbs.ok_or_else(|| D::Error::custom("expected only cas:Read and actioncache:Read"))
}
