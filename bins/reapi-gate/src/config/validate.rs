//! Rules that span several values of `gate.toml`: errors, and warnings.

use std::collections::HashSet;

use hallpass_core::{Error, Result};

use super::values::http_url;
use super::{Config, Exchange, KeySource, Subject, TenantEntry};
use crate::policy::instance::is_instance;
use crate::policy::{Mode, Scope, Tenant, Verb};

/// Events whose jobs carry the default branch's `ref` while they may run a stranger's code.
const RISKY_EVENTS: [&str; 3] = ["pull_request_target", "workflow_run", "issue_comment"];

/// Returns the error `cause; next_step` unless the condition holds.
macro_rules! require {
    ($condition:expr, $cause:literal, $next_step:expr) => {
        let holds: bool = $condition;
        if !holds {
            return Err(Error::invalid(format!($cause), $next_step));
        }
    };
}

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
            .try_for_each(|exchange| self.validate_exchange(exchange))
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
            validate_source(&issuer.key_source())?;
            let mut subs = HashSet::new();
            for subject in issuer.subjects.iter().flatten() {
                let sub = &subject.sub;
                require!(
                    subs.insert(sub),
                    "subject {sub} is listed twice",
                    "keep one entry"
                );
                validate_subject(subject)?;
            }
        }
        Ok(())
    }

    fn validate_exchange(&self, exchange: &Exchange) -> Result<()> {
        require!(
            http_url(&exchange.issuer).is_some(),
            "`exchange.issuer` is not an http or https URL",
            "set it to the address at which callers reach the gate"
        );
        require!(
            exchange_tenants(exchange).all(|tenant| !tenant.is_system()),
            "the exchange can't mint tokens for tenant `system`",
            "name another tenant"
        );
        if let Some(github) = &exchange.github {
            validate_source(&github.key_source())?;
            let mut rules = HashSet::new();
            for rule in &github.repositories {
                let (name, tenant) = (&rule.repository, &rule.tenant);
                require!(
                    rule.repository_id.bytes().all(|b| b.is_ascii_digit()),
                    "the `repository_id` of {name} is not a number",
                    format!("get it with `gh api repos/{name} --jq .id`")
                );
                require!(
                    rules.insert((&rule.repository_id, tenant)),
                    "repository {name} is listed twice for {tenant}",
                    "keep one entry"
                );
            }
        }
        for rule in &exchange.developers {
            let name = &rule.issuer;
            validate_source(&rule.key_source())?;
            require!(
                *name != exchange.issuer
                    && exchange
                        .github
                        .as_ref()
                        .is_none_or(|github| github.issuer != *name),
                "{name} can't also be an issuer of developers",
                "name your identity provider in [[exchange.developers]]"
            );
            require!(
                !(rule.emails.is_empty()
                    && rule.email_domains.is_empty()
                    && rule.subjects.is_empty()),
                "the developers of {name} admit nobody",
                "add `emails`, `email_domains` or `subjects`"
            );
            require!(
                !rule.tenants.is_empty(),
                "the developers of {name} have no tenant",
                "fill in `tenants`"
            );
            require!(
                rule.email_domains
                    .iter()
                    .all(|domain| !domain.contains(['@', '*'])),
                "an `email_domains` entry of {name} has `@` or `*`",
                "list each exact domain, like \"example.com\""
            );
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
            .chain(self.exchange.iter().flat_map(exchange_tenants));
        let mut seen = HashSet::new();
        for tenant in
            granted.filter(|t| !t.is_system() && !self.tenants.contains_key(*t) && seen.insert(*t))
        {
            warnings.push(format!(
                "{tenant} is granted but has no [tenants] entry, so its calls are refused"
            ));
        }
        if let Some(github) = self
            .exchange
            .as_ref()
            .and_then(|exchange| exchange.github.as_ref())
        {
            for rule in &github.repositories {
                let events = rule.write_events.as_ref().unwrap_or(&github.write_events);
                for event in events
                    .iter()
                    .filter(|event| RISKY_EVENTS.contains(&event.as_str()))
                {
                    warnings.push(format!(
                        "{event} jobs of {} may write, and they can run code from a pull request",
                        rule.repository
                    ));
                }
            }
        }
        if self.exchange.is_none() && self.operation_keys.is_empty() && self.may_share_upstreams() {
            warnings.push("without `operation_keys`, WaitExecution works only at the replica that took the Execute".to_owned());
        }
        warnings
    }
}

fn exchange_tenants(exchange: &Exchange) -> impl Iterator<Item = &Tenant> {
    let repositories = exchange
        .github
        .iter()
        .flat_map(|github| &github.repositories);
    let developers = exchange.developers.iter().flat_map(|rule| &rule.tenants);
    repositories.map(|rule| &rule.tenant).chain(developers)
}

fn validate_source(source: &KeySource) -> Result<()> {
    let name = &source.issuer;
    require!(
        source.jwks_url.is_none() || source.jwks_file.is_none(),
        "issuer {name} has both `jwks_url` and `jwks_file`",
        "keep one"
    );
    require!(
        source.jwks_url.is_some() || source.jwks_file.is_some() || http_url(name).is_some(),
        "issuer {name} is not a URL, so its keys can't be discovered",
        "give it `jwks_url` or `jwks_file`"
    );
    Ok(())
}

fn validate_subject(subject: &Subject) -> Result<()> {
    let (sub, tenant, scopes) = (&subject.sub, &subject.tenant, subject.scopes());
    require!(
        scopes.len() == subject.scopes.len(),
        "subject {sub} has an unknown scope",
        format!("use {} or system:*", Verb::ALL.map(Verb::name).join(", "))
    );
    let usable = |scope: &Scope| match scope {
        Scope::System => tenant.is_system(),
        Scope::On(_, on) => on == tenant,
    };
    require!(
        scopes.iter().all(usable),
        "subject {sub} has a scope outside its tenant {tenant}",
        "remove it; `system:*` needs tenant `system`"
    );
    Ok(())
}
