//! A config made ready to serve: keys read, issuers and upstreams set up. A reload builds a new
//! one, and a call keeps the one that it started with.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use hallpass_core::{Context, Result};
use tokio_rustls::TlsAcceptor;

use crate::config::Config;
use crate::exchange::{Exchange, SigningKey};
use crate::policy::{Policy, Tenant};
use crate::proxy::{OperationNames, Upstream};
use crate::tls;
use crate::token::{Key, KeySet, KeySets, Trusted, Verifier};

pub(crate) struct Cell {
    pub(crate) config: Config,
    pub(crate) policy: Policy,
    pub(crate) verifier: Verifier,
    pub(crate) key_sets: KeySets,
    pub(crate) exchange: Option<Exchange>,
    pub(crate) upstreams: BTreeMap<Tenant, Upstream>,
    pub(crate) operations: OperationNames,
    pub(crate) tls: Option<TlsAcceptor>,
}

impl Cell {
    /// Reads every file that `config` names, and opens no socket.
    pub(crate) fn new(
        cx: &Context,
        config: Config,
        workers: usize,
        previous: Option<&Self>,
    ) -> Result<Self> {
        let mut key_sets = KeySets::default();
        let mut open =
            |source| key_sets.open(cx, &config, source, previous.map(|cell| &cell.key_sets));
        let mut issuers = HashMap::new();
        for issuer in &config.issuers {
            let trusted = Trusted::listed(issuer, open(issuer.key_source())?, &config.audience);
            issuers.insert(issuer.issuer.clone(), trusted);
        }
        let exchange = config
            .exchange
            .as_ref()
            .map(|own| Exchange::new(&config, own, open))
            .transpose()?;
        if let Some(exchange) = &exchange {
            let keys = KeySet::fixed(
                exchange
                    .keys()
                    .filter_map(|key| Key::from_jwk(key.jwk.clone())),
            );
            issuers.insert(
                exchange.issuer.clone(),
                Trusted::own(keys, &config.audience),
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

        let mut upstreams = BTreeMap::new();
        for (tenant, entry) in &config.tenants {
            upstreams.insert(
                tenant.clone(),
                Upstream::new(cx, &config.folder, tenant, entry, workers)?,
            );
        }
        Ok(Self {
            policy: Policy {
                mode: config.mode,
                tenants: config.tenants.keys().cloned().collect(),
                writers: config.ac_writers.clone().unwrap_or_default(),
            },
            verifier: Verifier::new(issuers),
            operations: OperationNames::new(
                operation_keys,
                shared,
                previous.map(|cell| &cell.operations),
            )?,
            tls: config
                .tls
                .as_ref()
                .map(|files| tls::acceptor(&config.folder, files))
                .transpose()?,
            key_sets,
            exchange,
            upstreams,
            config,
        })
    }

    /// How long a connection may carry no call, and a request may make no progress.
    pub(crate) fn idle_time(&self) -> Duration {
        Duration::from_secs(self.config.idle_seconds.into())
    }
}
