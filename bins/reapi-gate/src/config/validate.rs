//! Checks that involve several values of `gate.toml`.

use std::collections::HashSet;

use hallpass_core::Result;

use super::{Config, Exchange, require};
use crate::policy::{Mode, Scope, Verb};

impl Config {
    pub(super) fn validate(&self) -> Result<()> {
        self.validate_ports()?;
        let least = self.least_buffer_mib();
        require!(
            self.max_buffer_mib.is_none_or(|mib| mib >= least),
            "`max_buffer_mib` is less than four times `max_message_bytes`",
            format!("raise it to {least}, or lower the other")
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
            .try_for_each(|exchange| exchange.validate(&self.audiences()))
    }

    fn validate_ports(&self) -> Result<()> {
        let port = |address: &str| {
            let (_, port) = address
                .rsplit_once(':')
                .filter(|(host, _)| !host.is_empty())?;
            port.parse::<u16>().ok()
        };
        require!(
            port(&self.listen).is_some(),
            "`listen` is not HOST:PORT",
            "write it like \"0.0.0.0:8980\""
        );
        if let Some(admin) = &self.admin_listen {
            require!(
                port(admin).is_some(),
                "`admin_listen` is not HOST:PORT",
                "write it like \"127.0.0.1:8981\""
            );
            require!(
                *admin != self.listen || port(admin) == Some(0),
                "`admin_listen` is the same as `listen`",
                "give it a port of its own"
            );
        }
        Ok(())
    }

    fn validate_tenants(&self) -> Result<()> {
        require!(
            !self.tenants.is_empty(),
            "there is no tenant",
            "add [tenants.NAME] with a `store` or an `upstream`"
        );
        for (name, entry) in &self.tenants {
            entry.validate(name)?;
        }
        self.validate_isolation()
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

    /// Warnings about settings that are valid but probably a mistake.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.mode != Mode::Enforce {
            let mode = self.mode.name();
            warnings.push(format!(
                "mode is {mode}, so calls without a valid token are forwarded"
            ));
            let lending = self
                .tenants
                .iter()
                .filter(|(_, entry)| entry.has_credentials());
            warnings.extend(lending.map(|(name, _)| {
                format!("until the mode is enforce, whoever reaches the gate uses the backend of {name} with the gate's credentials")
            }));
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
        warnings.extend(self.nesting_warnings());
        warnings.extend(self.trust_warnings());
        warnings.extend(self.exchange.iter().flat_map(Exchange::warnings));
        if self.exchange.is_none() && self.operation_keys.is_empty() && self.may_share_upstreams() {
            warnings.push("without `operation_keys`, WaitExecution works only at the replica that took the Execute".to_owned());
        }
        warnings
    }
}
