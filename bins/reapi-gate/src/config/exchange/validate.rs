//! Rules that span several values of `[exchange]`: errors, and warnings.

use std::collections::HashSet;

use hallpass_core::Result;

use super::Exchange;
use crate::config::require;
use crate::config::values::http_url;
use crate::policy::Tenant;

/// Events whose jobs carry the default branch's `ref` while they may run a stranger's code.
const RISKY_EVENTS: [&str; 3] = ["pull_request_target", "workflow_run", "issue_comment"];

impl Exchange {
    pub(crate) fn validate(&self) -> Result<()> {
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
        if let Some(github) = &self.github {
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
        }
        for rule in &self.developers {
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
        if let Some(github) = &self.github {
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
        warnings
    }

    /// Every tenant that a rule grants.
    pub(crate) fn tenants(&self) -> impl Iterator<Item = &Tenant> {
        let repositories = self.github.iter().flat_map(|github| &github.repositories);
        let developers = self.developers.iter().flat_map(|rule| &rule.tenants);
        repositories.map(|rule| &rule.tenant).chain(developers)
    }
}
