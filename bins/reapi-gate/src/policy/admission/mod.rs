//! Whom the exchange admits, and to what. Every table of its config comes down to these rules.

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
    /// Where it stands in the config, such as `exchange.jobs[2]`.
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

    /// How many of its claims about the owner don't fit.
    fn distance(&self, claims: &Map<String, Value>) -> usize {
        self.unmet(claims)
            .filter(|unmet| unmet.identifies())
            .count()
    }
}

/// The rules that come nearest to being about this token's owner. The others, which may be
/// thousands, are about somebody else and explain nothing.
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

/// The [`nearest`] rules, and any other that knows the token's owner by one of its claims.
pub(crate) fn telling<'a>(rules: &[&'a Rule], claims: &Map<String, Value>) -> Vec<&'a Rule> {
    let least = least_distance(rules, claims);
    let knows =
        |rule: &Rule| (rule.conditions.iter()).any(|one| one.identifies() && one.holds(claims));
    let rules = rules.iter().copied();
    rules
        .filter(|rule| Some(rule.distance(claims)) == least || knows(rule))
        .collect()
}

/// The claims that keep a token out of the [`nearest`] rules.
pub(crate) fn failed_claims(rules: &[&Rule], claims: &Map<String, Value>) -> Vec<String> {
    let rules = nearest(rules, claims);
    let unmet: Vec<_> = rules.iter().flat_map(|rule| rule.unmet(claims)).collect();
    // For a stranger, what kind of job it is doesn't matter.
    let is_stranger = unmet.iter().any(|condition| condition.identifies());
    let decisive = unmet
        .iter()
        .filter(|condition| condition.identifies() == is_stranger);
    let names: BTreeSet<_> = decisive.map(|condition| condition.claim.clone()).collect();
    names.into_iter().collect()
}
