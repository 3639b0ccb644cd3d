//! Checks that involve several values of `[exchange]`.

use std::collections::{BTreeSet, HashSet};

use hallpass_core::{Error, Result};

use super::file::{Developers, Exchange, GitHub};
use super::review::Finding;
use crate::config::values::http_url;
use crate::config::{Audiences, require};
use crate::policy::admission::Table;
use crate::policy::{Tenant, Verb};

impl Exchange {
    pub(crate) fn validate(&self, audiences: &Audiences<'_>) -> Result<()> {
        require!(
            http_url(&self.issuer).is_some(),
            "`exchange.issuer` is not an http or https URL",
            "set it to the address at which callers reach the gate"
        );
        require!(
            self.tenants().all(|tenant| !tenant.is_system()),
            "the exchange can't mint tokens for tenant `system`",
            "name another tenant"
        );
        self.github.iter().try_for_each(validate_github)?;
        self.validate_jobs()?;
        self.developers
            .iter()
            .try_for_each(|rule| self.validate_developers(rule))?;
        self.validate_separate_audiences(audiences)?;

        let mut errors = self.review();
        errors.retain(|finding| finding.is_error);
        // Report every error at once, so that one run of `check` is enough.
        let Some(Finding {
            cause, next_step, ..
        }) = errors.pop()
        else {
            return Ok(());
        };
        let causes: Vec<_> = errors
            .iter()
            .map(Finding::to_string)
            .chain([cause])
            .collect();
        Err(Error::invalid(causes.join(". "), next_step))
    }

    fn validate_jobs(&self) -> Result<()> {
        for (index, entry) in self.jobs.iter().enumerate() {
            self.keys_of(entry).validate()?;
            let (rule, tenant) = (entry.rule(index), &entry.tenant);
            let name = &rule.name;
            require!(
                entry.issuer != self.issuer,
                "{name} names the gate's own issuer, whose tokens could then be renewed for ever",
                "name your CI system's"
            );
            require!(
                !rule.verbs.is_empty() && rule.verbs.len() == entry.scopes.len(),
                "the `scopes` of {name} are not verbs on {tenant}",
                format!("list some of {}", Verb::ALL.map(Verb::name).join(", "))
            );
            require!(
                rule.layer.as_ref().is_none_or(|claims| !claims.is_empty()),
                "the `layer` of {name} lists no claim",
                "list the claims that name the job's project and its branch"
            );
            require!(
                rule.layer.is_none() || !rule.verbs.contains(&Verb::ActionCacheWrite),
                "{name} has both `layer` and actioncache:Write, which writes the tenant's own entries",
                "remove actioncache:Write, since a job needs no scope to write its layer"
            );
        }
        Ok(())
    }

    fn validate_developers(&self, rule: &Developers) -> Result<()> {
        let name = &rule.issuer;
        rule.key_source().validate()?;
        require!(
            *name != self.issuer
                && self
                    .github
                    .as_ref()
                    .is_none_or(|github| github.issuer != *name),
            "{name} can't also be an issuer of developers",
            "name your identity provider in [[exchange.developers]]"
        );
        require!(
            !(rule.emails.is_empty()
                && rule.email_domains.is_empty()
                && rule.subjects.is_empty()
                && rule.groups.is_empty()),
            "the developers of {name} admit nobody",
            "add `emails`, `email_domains`, `subjects` or `groups`"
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
        require!(
            rule.groups_claim.is_none() || !rule.groups.is_empty(),
            "the developers of {name} have `groups_claim` but no `groups`",
            "list the groups, or remove it"
        );
        self.validate_login(rule)
    }

    /// Refuses a config in which a developer's token could be taken for a job's. One issuer may
    /// serve both, as GitLab does, but only with different audiences.
    fn validate_separate_audiences(&self, audiences: &Audiences<'_>) -> Result<()> {
        let sections = self.sections(audiences);
        let of = |table| {
            sections
                .iter()
                .filter(move |section| section.table == table)
        };
        for people in of(Table::Developers) {
            let (name, audience) = (&people.keys.issuer, people.audience.name());
            require!(
                of(Table::Jobs)
                    .all(|jobs| jobs.keys.issuer != *name || jobs.audience.name() != audience),
                "the jobs and the developers of {name} share the audience `{audience}`, so a developer could pass for a job",
                "give the developers the `audience` of their OAuth client"
            );
        }
        Ok(())
    }

    /// Warnings about rules that are valid but probably a mistake.
    pub(crate) fn warnings(&self) -> Vec<String> {
        self.review().iter().map(Finding::to_string).collect()
    }

    /// The tenants for which at least one rule gives jobs a layer.
    pub(crate) fn tenants_with_layers(&self) -> BTreeSet<&Tenant> {
        let github = self.github.iter().filter(|github| github.layers);
        let repositories = github.flat_map(|github| &github.repositories);
        let jobs = self.jobs.iter().filter(|entry| entry.layer.is_some());
        (repositories.map(|entry| &entry.tenant))
            .chain(jobs.map(|entry| &entry.tenant))
            .collect()
    }

    /// Every tenant that a rule grants.
    pub(crate) fn tenants(&self) -> impl Iterator<Item = &Tenant> {
        let repositories = self.github.iter().flat_map(|github| &github.repositories);
        let developers = self.developers.iter().flat_map(|rule| &rule.tenants);
        let jobs = self.jobs.iter().map(|rule| &rule.tenant);
        repositories
            .map(|rule| &rule.tenant)
            .chain(jobs)
            .chain(developers)
    }
}

fn validate_github(github: &GitHub) -> Result<()> {
    github.key_source().validate()?;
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
    Ok(())
}
