//! One tenant's backends, limits and settings, as the proxy uses them.

use std::path::Path;

use hallpass_core::internal::text;
use hallpass_core::{Context, Result};
use http::{HeaderMap, HeaderValue};
use tokio_rustls::TlsConnector;

use super::limits::Quota;
use super::verify::UnverifiablePolicy;
use crate::base::log;
use crate::config::TenantEntry;
use crate::net::tls;
use crate::policy::admission::Pattern;
use crate::policy::instance::Names;
use crate::policy::{Rpc, Service, Tenant};
use crate::store::Store;
use crate::upstream::{Credentials, Upstream};

/// Where one call goes.
#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) rpc: Rpc,
    pub(super) route: &'a Route,
    /// Which of the tenant's backends `backend` is.
    pub(super) service: Service,
    pub(super) backend: Backend<'a>,
}

impl Destination<'_> {
    /// Notes that the backend answered, or why it failed. The start and the end of an outage are logged.
    pub(super) fn log_health(&self, failure: Option<&str>) {
        if !self.backend.set_down(failure.is_some()) {
            return;
        }
        let (key, tenant, address) = (
            self.backend.key(self.service),
            self.route.tenant(),
            self.backend.address(),
        );
        match failure {
            Some(cause) => log(format_args!(
                "warning: the {key} of {tenant}, {address}, failed: {cause}"
            )),
            None => log(format_args!("the {key} of {tenant} answers again")),
        }
    }
}

/// The kinds of thing that can serve a call.
#[derive(Clone, Copy)]
pub(super) enum Backend<'a> {
    /// A gRPC server that the call is forwarded to.
    Upstream(&'a Upstream),
    /// The gate's own store.
    Store(&'a Store),
}

impl Backend<'_> {
    /// The config key that names it.
    fn key(&self, service: Service) -> &'static str {
        match self {
            Self::Upstream(_) => service.key(),
            Self::Store(_) => "store",
        }
    }

    /// Its name in the operator's log.
    pub(super) fn address(&self) -> &str {
        match self {
            Self::Upstream(upstream) => &upstream.address,
            Self::Store(store) => &store.address,
        }
    }

    /// Records whether the last call failed, and returns whether that is a change.
    pub(super) fn set_down(&self, down: bool) -> bool {
        match self {
            Self::Upstream(upstream) => upstream.set_down(down),
            Self::Store(store) => store.set_down(down),
        }
    }
}

pub(crate) struct Route {
    pub(crate) names: Names,
    /// The tenant's `advertise_api_2_0`.
    pub(crate) api_2_0: bool,
    pub(crate) quota: Quota,
    /// What happens to an untrusted upload that the gate can't verify.
    pub(super) lacking: UnverifiablePolicy,
    pub(super) forward_headers: Option<Vec<Pattern>>,
    /// The tenant's name as the value of `x-hallpass-tenant`.
    pub(super) tenant_header: Option<HeaderValue>,
    /// The tenant's own store. If there is one, it serves cache calls in place of an upstream.
    pub(crate) store: Option<Store>,
    /// Indexed by `Service`.
    upstreams: Vec<Option<Upstream>>,
}

impl Route {
    /// Reads the files that `entry` names, and opens no socket.
    pub(crate) fn new(
        cx: &Context,
        folder: &Path,
        (tenant, entry): (&Tenant, &TenantEntry),
        quota: Quota,
        workers: usize,
    ) -> Result<Self> {
        let tls = (entry
            .has_tls()
            .then(|| connector(cx, folder, tenant, entry)))
        .transpose()?;
        let upstream = |service| match entry.endpoints(service) {
            [] => Ok(None),
            endpoints => {
                let credentials = Credentials::read(cx, folder, entry.headers(service))
                    .map_err(|error| error.during(format_args!("tenant {tenant}")))?;
                Upstream::new(endpoints, tls.as_ref(), credentials, workers).map(Some)
            }
        };
        Ok(Self {
            names: entry.names(tenant),
            api_2_0: entry.advertise_api_2_0,
            quota,
            lacking: match entry.upstream_verifies_digests {
                true => UnverifiablePolicy::LeaveToBackend,
                false => UnverifiablePolicy::Refuse,
            },
            forward_headers: entry.forward_headers.clone(),
            tenant_header: tenant.as_str().try_into().ok(),
            store: own_store(cx, folder, entry)
                .map_err(|error| error.during(format_args!("tenant {tenant}")))?,
            upstreams: Service::ALL
                .into_iter()
                .map(upstream)
                .collect::<Result<_>>()?,
        })
    }

    pub(crate) fn tenant(&self) -> &Tenant {
        &self.names.tenant
    }

    pub(crate) fn upstream(&self, service: Service) -> Option<&Upstream> {
        self.upstreams[service as usize].as_ref()
    }

    /// Which backend gets `rpc`. Without an `execution_upstream`, the cache also executes.
    pub(crate) fn service_for(&self, rpc: Rpc) -> Service {
        match rpc.service() {
            Service::Execution if self.upstream(Service::Execution).is_none() => Service::Cache,
            service => service,
        }
    }

    /// `None` if the tenant has no backend for `rpc`.
    pub(super) fn destination(&self, rpc: Rpc) -> Option<Destination<'_>> {
        let service = self.service_for(rpc);
        let backend = match (service, &self.store) {
            (Service::Cache, Some(store)) => Backend::Store(store),
            _ => Backend::Upstream(self.upstream(service)?),
        };
        Some(Destination {
            rpc,
            route: self,
            service,
            backend,
        })
    }

    /// Whether the tenant has `upstream_verifies_digests`.
    pub(crate) fn leaves_digests_to_backend(&self) -> bool {
        self.lacking == UnverifiablePolicy::LeaveToBackend
    }

    pub(crate) fn addresses_down(&self) -> usize {
        self.upstreams
            .iter()
            .flatten()
            .map(Upstream::addresses_down)
            .sum()
    }
}

fn own_store(cx: &Context, folder: &Path, entry: &TenantEntry) -> Result<Option<Store>> {
    let Some(config) = entry.store(folder) else {
        return Ok(None);
    };
    let mut headers = HeaderMap::new();
    Credentials::read(cx, folder, entry.headers(Service::Cache))?.add_to(&mut headers);
    let ca = (entry.upstream_ca_file.as_ref()).map(|file| text::read(&folder.join(file)));
    Store::new(cx, &config, headers, ca.transpose()?.as_deref()).map(Some)
}

fn connector(
    cx: &Context,
    folder: &Path,
    tenant: &Tenant,
    entry: &TenantEntry,
) -> Result<TlsConnector> {
    let own = (entry.upstream_cert_file.as_deref()).zip(entry.upstream_key_file.as_deref());
    let ca_file = (entry
        .upstream_ca_file
        .as_ref()
        .map(|file| folder.join(file)))
    .or_else(|| cx.path("SSL_CERT_FILE"));
    tls::connector(
        format_args!("the upstream of {tenant}"),
        ca_file.as_deref(),
        folder,
        own,
    )
}
