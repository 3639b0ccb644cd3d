//! Rules that span several values of `gate.toml`: errors, and warnings.

use std::collections::HashSet;

use hallpass_core::Result;

use super::{Config, Exchange, TenantEntry, require};
use crate::policy::instance::is_instance;
use crate::policy::{Mode, Scope, Tenant, Verb};

impl Config {
    pub(super) fn validate(&self) -> Result<()> {
        let port = self
            .listen
            .rsplit_once(':')
            .filter(|(host, _)| !host.is_empty());
        require!(
            port.is_some_and(|(_, port)| port.parse::<u16>().is_ok()),
            "`listen` is not HOST:PORT",
            "write it like \"0.0.0.0:8980\""
        );
        self.validate_tenants()?;
        self.validate_issuers()?;
        if let Some(writers) = &self.ac_writers {
            let lists = [
                &writers.subjects,
                &writers.worker_image_digests,
                &writers.git_refs,
            ];
            require!(
                lists.iter().any(|list| list.is_some()),
                "[ac_writers] restricts nothing",
                "give it `subjects`, `worker_image_digests` or `git_refs`, or remove it"
            );
        }
        self.exchange
            .iter()
            .try_for_each(|exchange| exchange.validate(&self.audience))
    }

    fn validate_tenants(&self) -> Result<()> {
        require!(
            !self.tenants.is_empty(),
            "there is no tenant",
            "add [tenants.NAME] with an `upstream`"
        );
        for (name, entry) in &self.tenants {
            require!(
                is_instance(entry.instance(name)),
                "`tenants.{name}.upstream_instance` is not an instance name",
                "leave out empty segments and reserved words such as `blobs` and `uploads`"
            );
            require!(
                entry.upstream_cert_file.is_some() == entry.upstream_key_file.is_some(),
                "`tenants.{name}` has only one of `upstream_cert_file` and `upstream_key_file`",
                "give both or neither"
            );
            require!(
                entry.upstream.tls
                    || (entry.upstream_ca_file.is_none() && entry.upstream_cert_file.is_none()),
                "`tenants.{name}` names certificates for an upstream without TLS",
                "use grpcs://"
            );
        }
        for [(a, first), (b, second)] in self.sharing_pairs() {
            let upstream = &first.upstream;
            require!(
                first.upstream_isolates_instances && second.upstream_isolates_instances,
                "tenants {a} and {b} share {upstream}, which may serve one's data to the other",
                "give each its own, or set `upstream_isolates_instances = true` on both and run `check --probe`"
            );
            require!(
                first.instance(a) != second.instance(b),
                "tenants {a} and {b} share one instance of {upstream}",
                "give each its own `upstream_instance`"
            );
        }
        Ok(())
    }

    /// Whether two tenants may have one backend, which can hide behind two addresses.
    pub(crate) fn may_share_upstreams(&self) -> bool {
        self.tenants
            .values()
            .any(|entry| entry.upstream_isolates_instances)
    }

    /// Every two tenants that have one upstream.
    fn sharing_pairs(&self) -> impl Iterator<Item = [(&Tenant, &TenantEntry); 2]> {
        let pairs = self
            .tenants
            .iter()
            .flat_map(|a| self.tenants.iter().map(move |b| [a, b]));
        pairs.filter(|[a, b]| a.0 < b.0 && a.1.upstream.same_server(&b.1.upstream))
    }

    fn validate_issuers(&self) -> Result<()> {
        require!(
            self.mode != Mode::Enforce || !self.issuers.is_empty() || self.exchange.is_some(),
            "no issuer is trusted, so every call would be refused",
            "add [[issuers]] or [exchange]"
        );
        let mut names: HashSet<_> = self.exchange.iter().map(|own| &own.issuer).collect();
        for issuer in &self.issuers {
            let name = &issuer.issuer;
            require!(
                names.insert(name),
                "issuer {name} is listed twice",
                "keep one entry, and none for the exchange's own issuer"
            );
            issuer.key_source().validate()?;
            let mut subs = HashSet::new();
            for subject in issuer.subjects.iter().flatten() {
                let sub = &subject.sub;
                require!(
                    subs.insert(sub),
                    "subject {sub} is listed twice",
                    "keep one entry"
                );
                subject.validate()?;
            }
        }
        Ok(())
    }

    /// What is allowed but probably not meant.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.mode != Mode::Enforce {
            let mode = self.mode.name();
            warnings.push(format!(
                "mode is {mode}, so calls without a valid token are forwarded"
            ));
        }
        let subjects = || {
            self.issuers
                .iter()
                .flat_map(|issuer| issuer.subjects.iter().flatten())
        };
        for subject in subjects() {
            let has = |verb| {
                subject
                    .scopes()
                    .contains(&Scope::On(verb, subject.tenant.clone()))
            };
            if has(Verb::Run) && !has(Verb::CasWrite) {
                warnings.push(format!(
                    "subject {} has remoteexecution:Run without cas:Write, so its builds can't upload their inputs",
                    subject.sub
                ));
            }
        }
        let granted = subjects()
            .map(|subject| &subject.tenant)
            .chain(self.exchange.iter().flat_map(Exchange::tenants));
        let mut seen = HashSet::new();
        for tenant in
            granted.filter(|t| !t.is_system() && !self.tenants.contains_key(*t) && seen.insert(*t))
        {
            warnings.push(format!(
                "{tenant} is granted but has no [tenants] entry, so its calls are refused"
            ));
        }
        warnings.extend(self.exchange.iter().flat_map(Exchange::warnings));
        if self.exchange.is_none() && self.operation_keys.is_empty() && self.may_share_upstreams() {
            warnings.push("without `operation_keys`, WaitExecution works only at the replica that took the Execute".to_owned());
        }
        warnings
    }
}
