//! Finds a rule that doesn't say whose jobs it is for, and so admits other people's.

use super::finding::{Finding, error};
use super::matching::overlaps;
use super::systems::System;
use crate::config::exchange::file::Jobs;
use crate::policy::admission::{Pattern, Rule};

/// Reports a rule that has no exact claim at all, or none that names an owner.
pub(super) fn admits_anyone(entry: &Jobs, rule: &Rule, system: Option<&System>) -> Option<Finding> {
    let pins: Vec<_> = (rule.conditions.iter())
        .filter(|condition| !["iss", "aud"].contains(&condition.claim.as_str()))
        .filter(|condition| condition.patterns().all(Pattern::is_exact))
        .collect();
    let owner = system.map_or("the claim that names your project", |system| system.owner);
    let next_step = format!("give {owner} an exact value");
    if pins.is_empty() {
        let cause = "it pins no claim exactly, so it may admit anyone with a token from the issuer";
        return Some(error(cause.to_owned(), next_step));
    }
    let mut owners = rule
        .conditions
        .iter()
        .filter(|condition| condition.identifies_owner());
    let is_owned = |claim: &str, pattern: &Pattern| {
        let mut starts = system.iter().flat_map(|system| system.owned);
        let start = Pattern::exactly(fixed_start(pattern));
        names_an_owner(pattern)
            && starts.all(|(name, list)| *name != claim || overlaps(&start, list))
    };
    if owners.any(|owner| owner.patterns().all(|one| is_owned(&owner.claim, one))) {
        return None;
    }
    let names: Vec<_> = pins.iter().map(|pin| format!("`{}`", pin.claim)).collect();
    let cause = format!(
        "it admits anyone at {}, since any project's job can have this {}",
        entry.issuer,
        names.join(" and ")
    );
    // At a company's own issuer, admitting every project may be intended, so it is only a warning.
    Some(error(cause, next_step).error_if(is_public(&entry.issuer)))
}

/// Whether anyone on the internet can get a token from `issuer`.
pub(super) fn is_public(issuer: &str) -> bool {
    issuer == "https://accounts.google.com"
        || System::at(issuer).is_some_and(|system| system.public_issuer == issuer)
}

/// The part of `pattern` before its first wildcard.
fn fixed_start(pattern: &Pattern) -> &str {
    pattern.as_str().split('*').next().unwrap_or_default()
}

/// Whether a whole name comes before any wildcard, as in `example/*` and `organization:example:**`.
pub(super) fn names_an_owner(pattern: &Pattern) -> bool {
    let fixed = fixed_start(pattern);
    pattern.is_exact() || fixed.contains('/') || fixed.matches(':').count() > 1
}
