//! `[tenants.NAME]`.

use hallpass_core::Result;
use hallpass_core::internal::lenient;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::endpoint::{Endpoint, endpoints};
use super::headers::{self, Headers, Source};
use super::values::{some_text, texts};
use super::{TenantLimits, require};
use crate::base::clip;
use crate::policy::admission::Pattern;
use crate::policy::instance::{Names, is_instance, is_plain};
use crate::policy::{Offering, Service, Tenant, Verb};

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TenantEntry {
    #[serde(deserialize_with = "endpoints")]
    upstream: Vec<Endpoint>,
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
    pub(crate) fn names(&self, tenant: &Tenant) -> Names {
        Names {
            tenant: tenant.clone(),
            extra: self.instances.clone(),
            fixed: (self.upstream_instance.as_ref()).map(|name| name.trim().to_owned()),
        }
    }

    pub(crate) fn offering(&self) -> Offering {
        let has = |service| !self.endpoints(service).is_empty();
        // Without an `execution_upstream`, execution goes to the `upstream`.
        let served = |&service: &Service| {
            has(service) || (service == Service::Execution && has(Service::Cache))
        };
        Offering {
            services: Service::ALL.into_iter().filter(served).collect(),
            anonymous: self.anonymous.clone(),
        }
    }

    /// Empty where the service isn't offered.
    pub(crate) fn endpoints(&self, service: Service) -> &[Endpoint] {
        match service {
            Service::Cache => &self.upstream,
            Service::Execution => &self.execution_upstream,
            Service::Assets => &self.asset_upstream,
            Service::Events => &self.bes_upstream,
        }
    }

    /// The servers that keep data under the tenant's instance names.
    pub(super) fn stores(&self) -> impl Iterator<Item = &Endpoint> {
        self.upstream
            .iter()
            .chain(&self.execution_upstream)
            .chain(&self.asset_upstream)
    }

    /// The cache's password goes to a server of build events only if that is the cache.
    pub(crate) fn headers(&self, service: Service) -> Option<&Headers> {
        let is_store = |server| self.stores().any(|store| store.same_server(server));
        match (service, &self.bes_headers) {
            (Service::Events, Some(own)) => Some(own),
            (Service::Events, None) if !self.bes_upstream.iter().all(is_store) => None,
            _ => Some(&self.upstream_headers),
        }
    }

    pub(crate) fn has_tls(&self) -> bool {
        (self.stores().chain(&self.bes_upstream)).any(Endpoint::has_tls)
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
                || (self.upstream_ca_file.is_none() && self.upstream_cert_file.is_none()),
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
}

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

fn read_verbs<'de, D: Deserializer<'de>>(reader: D) -> std::result::Result<Vec<Verb>, D::Error> {
    let verb = |text: &String| Verb::parse(text).filter(|verb| Verb::READ_ONLY.contains(verb));
    let verbs: Option<_> = texts(reader)?.iter().map(verb).collect();
    verbs.ok_or_else(|| D::Error::custom("expected only cas:Read and actioncache:Read"))
}
