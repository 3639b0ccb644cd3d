//! A config made ready to serve: keys read, issuers and upstreams set up. A reload builds a new
//! one, and a call keeps the one that it started with.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use hallpass_core::{Context, Result};
use tokio_rustls::TlsAcceptor;

use crate::config::Config;
use crate::exchange::{Exchange, SigningKey};
use crate::net::tls;
use crate::policy::Policy;
use crate::policy::instance::Owners;
use crate::proxy::limits::{Memory, Quota};
use crate::proxy::{OperationNames, Proxy, Route};
use crate::store::{OpenFolders, Store};
use crate::token::{KeySet, KeySets, TrustedIssuer, Verifier};

pub(crate) struct LoadedConfig {
    pub(crate) config: Config,
    pub(crate) proxy: Proxy,
    pub(crate) key_sets: KeySets,
    pub(crate) exchange: Option<Exchange>,
    pub(crate) tls: Option<TlsAcceptor>,
}

impl LoadedConfig {
    /// Creates and locks the stores' folders, which only a gate that serves may do.
    pub(super) fn open_stores(&self, folders: &OpenFolders) -> Result<()> {
        self.stores().try_for_each(|store| store.open(folders))
    }

    pub(super) fn stores(&self) -> impl Iterator<Item = &Store> {
        (self.proxy.routes.values()).filter_map(|route| route.store.as_ref())
    }

    /// Reads every file that `config` names, and opens no socket.
    pub(crate) fn new(
        cx: &Context,
        config: Config,
        workers: usize,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let mut key_sets = KeySets::default();
        let mut open =
            |source| key_sets.open(cx, &config, source, previous.map(|loaded| &loaded.key_sets));
        let mut issuers = HashMap::new();
        let audiences = config.audiences();
        for issuer in &config.issuers {
            let trusted = TrustedIssuer::listed(issuer, open(issuer.key_source())?, &audiences);
            issuers.insert(issuer.issuer.clone(), trusted);
        }
        let exchange = config
            .exchange
            .as_ref()
            .map(|own| Exchange::new(&config, own, open))
            .transpose()?;
        if let Some(exchange) = &exchange {
            let keys = KeySet::fixed(exchange.keys().map(|key| key.jwk.clone()));
            issuers.insert(
                exchange.issuer.clone(),
                TrustedIssuer::own(keys, &config.audience),
            );
        }

        let mut operation_keys = Vec::new();
        for file in &config.operation_keys {
            operation_keys.push(SigningKey::read(&config.folder.join(file))?.operation_key);
        }
        operation_keys.extend(
            exchange
                .iter()
                .flat_map(Exchange::keys)
                .map(|key| key.operation_key.clone()),
        );
        let shared = config.may_share_upstreams();

        let old = previous.map(|loaded| &loaded.proxy);
        let unused = || Arc::new(Memory::new(config.buffer_bytes()));
        let memory = old.map_or_else(unused, |old| Arc::clone(&old.memory));
        let (mut routes, mut owners) = (BTreeMap::new(), Owners::default());
        for (tenant, entry) in &config.tenants {
            let before = old.and_then(|old| old.routes.get(tenant));
            let quota = Quota::new(entry.limits, &memory, before.map(|route| &route.quota));
            let route = Route::new(cx, &config.folder, (tenant, entry), quota, workers)?;
            owners.add(&route.names);
            routes.insert(tenant.clone(), route);
        }
        let tenants = config.tenants.iter();
        let proxy = Proxy {
            policy: Policy {
                mode: config.mode,
                tenants: tenants
                    .map(|(name, entry)| (name.clone(), entry.offering()))
                    .collect(),
                owners,
                writers: config.ac_writers.clone().unwrap_or_default(),
            },
            verifier: Verifier::new(issuers, config.clock_leeway_seconds.unwrap_or(0)),
            operations: OperationNames::new(
                operation_keys,
                shared,
                old.map(|old| &old.operations),
            )?,
            routes,
            memory,
            peers: old.map(|old| Arc::clone(&old.peers)).unwrap_or_default(),
            peer_limits: config.peer_limits,
            max_message_bytes: config.max_message_bytes,
            idle_time: Duration::from_secs(config.idle_seconds.into()),
        };
        Ok(Self {
            proxy,
            tls: config
                .tls
                .as_ref()
                .map(|files| tls::acceptor(&config.folder, &files.cert_file, &files.key_file))
                .transpose()?,
            key_sets,
            exchange,
            config,
        })
    }
}
