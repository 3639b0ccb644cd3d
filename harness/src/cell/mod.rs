//! The cell: the real `reapi-gate`, in front of a cache for each tenant.

mod backend;
mod config;
pub(crate) mod exchange;

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::Router;
use hallpass_core::Context;
use reapi_gate::Gate;
use serde_json::Value;
use tempfile::TempDir;

use crate::names;
use crate::plumbing::write_private;
use backend::Backend;

/// Options for the cell: the gate and the caches behind it.
#[derive(Clone, Debug, Default)]
pub struct CellOptions {
    upstreams: BTreeMap<String, String>,
    token_ttl: Option<Duration>,
    audit_log: Option<PathBuf>,
}

impl CellOptions {
    /// Puts the server at `url`, such as `grpc://127.0.0.1:9091`, behind a tenant.
    #[must_use]
    pub fn upstream(mut self, tenant: &str, url: impl Into<String>) -> Self {
        let tenant = hallpass_core::cell::full_tenant_name(tenant);
        self.upstreams.insert(tenant, url.into());
        self
    }

    /// Shortens the life of exchanged tokens.
    #[must_use]
    pub fn token_ttl(mut self, ttl: Duration) -> Self {
        self.token_ttl = Some(ttl);
        self
    }

    /// Appends the audit rows to a file that outlasts the cell.
    #[must_use]
    pub fn audit_log(mut self, path: impl Into<PathBuf>) -> Self {
        self.audit_log = Some(path.into());
        self
    }
}

/// A running cell with the tenants [`names::WEB_TENANT`] and [`names::DATA_TENANT`].
pub struct Cell {
    gate: Gate,
    backends: BTreeMap<String, Backend>,
    upstreams: BTreeMap<String, String>,
    audit_log: PathBuf,
    _folder: TempDir,
}

impl Cell {
    /// `base` is the URL of the mocks, whose issuers the gate trusts. `wrap` can add middleware to
    /// each cache's services.
    pub(crate) fn start(
        base: &str,
        options: &CellOptions,
        wrap: impl Fn(Router) -> Router,
    ) -> io::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("hallpass-cell-")
            .tempdir()?;
        let (mut upstreams, mut backends) = (options.upstreams.clone(), BTreeMap::new());
        for tenant in [names::WEB_TENANT, names::DATA_TENANT] {
            if !upstreams.contains_key(tenant) {
                let backend = Backend::start(tenant, folder.path(), &wrap)?;
                upstreams.insert(tenant.to_owned(), backend.url.clone());
                backends.insert(tenant.to_owned(), backend);
            }
        }

        let audit_log = options
            .audit_log
            .clone()
            .unwrap_or(folder.path().join("audit.jsonl"));
        let audit_log = std::path::absolute(audit_log)?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let path = folder.path().join("gate.toml");
        let config = config::gate_toml(
            base,
            listener.local_addr()?,
            &upstreams,
            &audit_log,
            options.token_ttl,
        );
        write_private(&path, config)?;
        reapi_gate::generate_signing_key(&folder.path().join(config::SIGNING_KEY))
            .map_err(io::Error::other)?;
        let gate = Gate::start(&Context::from_vars([("", ""); 0]), &path, listener)
            .map_err(io::Error::other)?;
        Ok(Self {
            gate,
            backends,
            upstreams,
            audit_log,
            _folder: folder,
        })
    }

    /// Where the gate listens, for gRPC and HTTP.
    pub fn address(&self) -> SocketAddr {
        self.gate.address()
    }

    /// The value for Bazel's `--remote_cache`.
    pub fn url(&self) -> String {
        format!("grpc://{}", self.address())
    }

    /// The cache behind a tenant, which checks no token.
    pub(crate) fn upstream(&self, tenant: &str) -> Option<&str> {
        self.upstreams.get(tenant).map(String::as_str)
    }

    /// The gate's audit log.
    pub fn audit_log(&self) -> &Path {
        &self.audit_log
    }

    /// The audit rows so far. A call's row may come a moment after its answer.
    pub fn audit_rows(&self) -> Vec<Value> {
        let text = std::fs::read_to_string(&self.audit_log).unwrap_or_default();
        text.lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .collect()
    }

    /// How many action results a tenant's cache holds, unless the tenant was given an upstream.
    pub fn cached_actions(&self, tenant: &str) -> Option<usize> {
        self.backends.get(tenant).map(Backend::actions)
    }
}

impl std::fmt::Debug for Cell {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cell")
            .field("address", &self.address())
            .finish_non_exhaustive()
    }
}
