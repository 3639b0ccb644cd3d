//! Applies the config's rules to a verified subject token, to decide its tenant, verbs and layer.
//! Nothing here reads a clock, a file or a socket.

use std::collections::BTreeSet;

use super::form::Requested;
use crate::base::clip;
use crate::policy::admission::{self, LayerName, Rule, Table};
use crate::policy::{Reason, Refusal, Tenant, Verb};
use crate::token::Claims;

/// A verified subject token, with the rules that are for its issuer and audience.
pub(super) struct Candidate<'a> {
    pub(super) claims: Claims,
    /// The kinds of config table that those rules come from. If `Developers` is among them, it is
    /// the only kind.
    pub(super) tables: Vec<Table>,
    pub(super) rules: Vec<&'a Rule>,
}

/// What the minted token may do.
#[derive(Debug)]
pub(super) struct Grant {
    pub(super) tenant: Tenant,
    pub(super) verbs: Vec<Verb>,
    pub(super) layer: Option<LayerName>,
    /// Whether the subject token may be exchanged only once. That holds when part of the grant
    /// comes only from `[exchange.github]`, since a GitHub job can always get another token.
    pub(super) is_single_use: bool,
}

/// Why a token gets no layer.
enum NoLayer<'a> {
    NoRule,
    TrustedWriter,
    MissingClaim(&'a str),
}

impl Grant {
    /// The verbs as an OAuth `scope`, with spaces between them.
    pub(super) fn scope(&self) -> String {
        let names: Vec<_> = self.verbs.iter().map(|verb| verb.name()).collect();
        names.join(" ")
    }
}

impl Candidate<'_> {
    pub(super) fn is_developer(&self) -> bool {
        self.tables.contains(&Table::Developers)
    }

    /// The `sub` of the minted token: a developer's verified email, else the subject token's `sub`.
    pub(super) fn name(&self) -> Result<&str, Refusal> {
        let sub = self.claims.required_text("sub")?;
        let verified = self.claims.0.get("email_verified");
        // Some providers send the boolean as a string.
        let verified = verified.is_some_and(|flag| *flag == true || flag == "true");
        let email = self
            .claims
            .text("email")
            .filter(|_| verified && self.is_developer());
        Ok(email.unwrap_or(sub))
    }

    /// The rules whose conditions the token meets.
    fn admitting(&self) -> Vec<&Rule> {
        let rules = self.rules.iter().copied();
        rules.filter(|rule| rule.admits(&self.claims.0)).collect()
    }

    /// Chooses one tenant, combines the verbs of all matching rules for it, and keeps those that
    /// were requested.
    pub(super) fn grant(&self, requested: &Requested) -> Result<Grant, Refusal> {
        let mut rules = self.admitting();
        if rules.is_empty() {
            return Err(self.refusal_for_no_rule());
        }
        let tenant = choose_tenant(&rules, requested.tenant.as_deref())?;
        rules.retain(|rule| rule.tenants.contains(&tenant));
        let givers = |verb: Verb| rules.iter().filter(move |rule| rule.verbs.contains(&verb));
        let layer = self.layer(&rules).ok();
        // Results in a layer refer to blobs, so a job with a layer may upload them.
        let granted: Vec<_> = Verb::ALL
            .into_iter()
            .filter(|&verb| {
                givers(verb).next().is_some() || (verb == Verb::CasWrite && layer.is_some())
            })
            .collect();
        let is_wanted = |verb: &Verb| {
            requested
                .verbs
                .as_ref()
                .is_none_or(|wanted| wanted.contains(verb))
        };
        let verbs: Vec<_> = granted.iter().copied().filter(is_wanted).collect();
        if verbs.is_empty() {
            let names: Vec<_> = granted.iter().map(|verb| verb.name()).collect();
            return Err(Reason::ScopeNotGranted.because(format!(
                "this caller has none of the verbs in `scope`; ask for some of {}",
                names.join(" ")
            )));
        }
        // A caller that asks for a read-only token can't write a layer either.
        let layer = layer.filter(|_| verbs.contains(&Verb::CasWrite));
        let is_github = |rule: &Rule| rule.table == Table::GitHub;
        let only_github_gives = |&verb: &Verb| {
            givers(verb).next().is_some() && givers(verb).all(|rule| is_github(rule))
        };
        Ok(Grant {
            is_single_use: verbs.iter().any(only_github_gives)
                || layer.as_ref().is_some_and(|(rule, _)| is_github(rule)),
            layer: layer.map(|(_, name)| name),
            tenant,
            verbs,
        })
    }

    /// The layer that `rules` give, and the rule that names it. `rules` are those that admit the
    /// token to one tenant, and the first with a `layer` decides.
    ///
    /// A job that may write the tenant's own entries never has a layer, whichever other rules it
    /// fits and whatever it asks for. It could otherwise build on an untrusted job's results.
    fn layer<'r>(&self, rules: &[&'r Rule]) -> Result<(&'r Rule, LayerName), NoLayer<'r>> {
        let (rule, naming) = (rules.iter())
            .find_map(|&rule| Some((rule, rule.layer.as_ref()?)))
            .ok_or(NoLayer::NoRule)?;
        if (rules.iter()).any(|rule| rule.verbs.contains(&Verb::ActionCacheWrite)) {
            return Err(NoLayer::TrustedWriter);
        }
        let name = LayerName::from_claims(naming, &self.claims.0).map_err(NoLayer::MissingClaim)?;
        Ok((rule, name))
    }

    /// Explains why the token gets no layer on `tenant`, although a rule with a layer admits it.
    pub(super) fn why_no_layer(&self, tenant: &Tenant) -> Option<String> {
        let mut rules = self.admitting();
        rules.retain(|rule| rule.tenants.contains(tenant));
        match self.layer(&rules).err()? {
            NoLayer::NoRule => None,
            NoLayer::TrustedWriter => Some("the job may write the tenant's own entries".to_owned()),
            NoLayer::MissingClaim(claim) => {
                Some(format!("the token has no single value for `{claim}`"))
            }
        }
    }

    /// The claims that made the token fail the rules. It is empty if any rule matches.
    pub(super) fn failed_claims(&self) -> Vec<String> {
        match self.admitting().is_empty() {
            true => admission::failed_claims(&self.rules, &self.claims.0),
            false => Vec::new(),
        }
    }

    /// The refusal for a token that no rule admits. It names the claims that failed, but never the
    /// values that a rule expects.
    fn refusal_for_no_rule(&self) -> Refusal {
        let failed = self.failed_claims();
        let quoted: Vec<_> = failed.iter().map(|claim| format!("`{claim}`")).collect();
        let quoted = quoted.join(" or ");
        let claim = |name| clip(self.claims.text(name).unwrap_or_default());
        // When a claim would be too long, Entra leaves it out and lists its name in `_claim_names`.
        let withheld = self.claims.0.get("_claim_names");
        let is_withheld = |name: &String| withheld.is_some_and(|names| names.get(name).is_some());

        if self.tables.contains(&Table::Jobs) {
            Reason::UnknownJob.because(format!(
                "no rule admits a job with this {quoted}; add one to the gate's [[exchange.jobs]]"
            ))
        } else if self.tables.contains(&Table::GitHub) {
            Reason::UnknownRepository.because(format!(
                "repository `{}` with id `{}` is not listed; add it to the gate's [[exchange.github.repositories]]",
                claim("repository"),
                claim("repository_id")
            ))
        } else if failed == ["email_verified"] {
            Reason::UnverifiedEmail.because(
                "the account's email is not verified; verify it with your identity provider",
            )
        } else if failed.iter().any(is_withheld) {
            Reason::UnknownDeveloper.because(
                "this account has too many groups for its token to list; have the provider send only those assigned to the application",
            )
        } else {
            Reason::UnknownDeveloper.because(format!(
                "this account is not listed by its {quoted}; log in with your work account, or add it to the gate's [[exchange.developers]]"
            ))
        }
    }

    /// For `explain`: a line for each matching rule, and for each unmet condition of the relevant
    /// rules.
    pub(super) fn explain_rules(&self) -> Vec<String> {
        let claims = &self.claims.0;
        let lines = |rule: &Rule| match rule.admits(claims) {
            true => vec![format!("{}: matches", rule.name)],
            false => (rule
                .unmet(claims)
                .map(|unmet| format!("{}: {}", rule.name, unmet.mismatch(claims))))
            .collect(),
        };
        let rules = admission::relevant_rules(&self.rules, claims);
        rules.into_iter().flat_map(lines).collect()
    }
}

/// The tenant that was requested, or else the only one that `rules` grant.
fn choose_tenant(rules: &[&Rule], wanted: Option<&str>) -> Result<Tenant, Refusal> {
    let tenants: BTreeSet<_> = rules.iter().flat_map(|rule| &rule.tenants).collect();
    let names: Vec<_> = tenants.iter().map(|tenant| tenant.as_str()).collect();
    let names = names.join(", ");
    match (wanted, tenants.first()) {
        (None, Some(&only)) if tenants.len() == 1 => Ok(only.clone()),
        (None, _) => Err(Reason::TenantRequired.because(format!(
            "this caller has several tenants; set `tenant` (GF_REAPI_TENANT) to one of {names}"
        ))),
        (Some(name), _) => Tenant::parse_or_slug(name)
            .filter(|tenant| tenants.contains(tenant))
            .ok_or_else(|| {
                Reason::TenantMismatch.because(format!(
                    "this caller has no grant on tenant `{}`; use {names}",
                    clip(name)
                ))
            }),
    }
}
