//! The rules by which the token exchange admits a job or a developer. Each table of `[exchange]` is
//! turned into these.

mod condition;
mod layer;
mod pattern;

use std::collections::BTreeSet;

pub(crate) use condition::{Allowed, Condition};
pub(crate) use layer::LayerName;
pub(crate) use pattern::Pattern;
use serde_json::{Map, Value};

use super::{Tenant, Verb};

/// The table of the config that a rule comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    GitHub,
    Jobs,
    Developers,
}

/// A token that meets every condition gets the verbs on each tenant.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    /// Its place in the config, such as `exchange.jobs[2]`.
    pub(crate) name: String,
    pub(crate) table: Table,
    pub(crate) conditions: Vec<Condition>,
    pub(crate) tenants: Vec<Tenant>,
    pub(crate) verbs: Vec<Verb>,
    /// The claims whose values name the job's layer, if this rule gives it one.
    pub(crate) layer: Option<Vec<String>>,
}

impl Rule {
    pub(crate) fn admits(&self, claims: &Map<String, Value>) -> bool {
        self.conditions
            .iter()
            .all(|condition| condition.holds(claims))
    }

    pub(crate) fn unmet<'a>(
        &'a self,
        claims: &'a Map<String, Value>,
    ) -> impl Iterator<Item = &'a Condition> {
        self.conditions
            .iter()
            .filter(|condition| !condition.holds(claims))
    }

    /// How many of its conditions on the token's owner are unmet.
    fn distance(&self, claims: &Map<String, Value>) -> usize {
        self.unmet(claims)
            .filter(|unmet| unmet.identifies_owner())
            .count()
    }
}

/// The rules with the fewest unmet conditions on the token's owner, such as its repository. There
/// may be thousands of others, which are for other owners and don't help to explain a refusal.
fn nearest<'a>(rules: &[&'a Rule], claims: &Map<String, Value>) -> Vec<&'a Rule> {
    let least = least_distance(rules, claims);
    let rules = rules.iter().copied();
    rules
        .filter(|rule| Some(rule.distance(claims)) == least)
        .collect()
}

fn least_distance(rules: &[&Rule], claims: &Map<String, Value>) -> Option<usize> {
    rules.iter().map(|rule| rule.distance(claims)).min()
}

/// The rules that `explain` shows: the [`nearest`], and any other with a condition on the owner
/// that the token meets.
pub(crate) fn relevant_rules<'a>(rules: &[&'a Rule], claims: &Map<String, Value>) -> Vec<&'a Rule> {
    let least = least_distance(rules, claims);
    let knows = |rule: &Rule| {
        (rule.conditions.iter()).any(|one| one.identifies_owner() && one.holds(claims))
    };
    let rules = rules.iter().copied();
    rules
        .filter(|rule| Some(rule.distance(claims)) == least || knows(rule))
        .collect()
}

/// The claims on which the token fails the [`nearest`] rules.
pub(crate) fn failed_claims(rules: &[&Rule], claims: &Map<String, Value>) -> Vec<String> {
    let rules = nearest(rules, claims);
    let unmet: Vec<_> = rules.iter().flat_map(|rule| rule.unmet(claims)).collect();
    // If no rule is for the token's owner, name only the claims about the owner, and not those
    // about its branch or event.
    let has_unknown_owner = unmet.iter().any(|condition| condition.identifies_owner());
    let decisive = unmet
        .iter()
        .filter(|condition| condition.identifies_owner() == has_unknown_owner);
    let names: BTreeSet<_> = decisive.map(|condition| condition.claim.clone()).collect();
    names.into_iter().collect()
}
