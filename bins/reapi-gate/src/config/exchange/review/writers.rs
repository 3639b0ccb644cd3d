//! Finds a rule that lets unreviewed code write the action cache, or that gets a merge queue wrong.

use super::branches::limits_branches;
use super::finding::{Finding, error, warning};
use super::matching::{condition_on, may_be};
use super::systems::System;
use crate::config::exchange::merge_queue::{QUEUE_EVENT, QUEUE_REFS, names_queue};
use crate::policy::Verb;
use crate::policy::admission::{Rule, Table};

/// Checks that a rule for a merge queue has both the queue's ref and its event, and no other event.
pub(super) fn merge_queue_mistake(rule: &Rule) -> Option<Finding> {
    let (refs, events) = (
        condition_on(rule, "ref")?,
        condition_on(rule, "event_name")?,
    );
    let has_ref = refs.patterns().any(names_queue);
    let writes = rule.table == Table::Jobs && rule.verbs.contains(&Verb::ActionCacheWrite);
    if has_ref && writes && may_be(events, "push workflow_dispatch create") {
        let cause =
            "it lets anyone who pushes a branch named like a merge queue's write the action cache";
        return Some(warning(
            cause.to_owned(),
            "give the queue an entry of its own, with only \"merge_group\"",
        ));
    }
    if has_ref && !may_be(events, QUEUE_EVENT) {
        let cause = "a merge queue's ref is listed without its event";
        return Some(warning(cause.to_owned(), "add \"merge_group\""));
    }
    let names_event = events
        .patterns()
        .any(|pattern| pattern.as_str() == QUEUE_EVENT);
    (names_event && !may_be(refs, QUEUE_REFS)).then(|| {
        let cause = "`merge_group` can never match, since no ref is a merge queue's";
        error(
            cause.to_owned(),
            "add \"refs/heads/gh-readonly-queue/main/*\"",
        )
    })
}

/// Warns if `rule` grants actioncache:Write to one of the system's kinds of unreviewed job.
pub(super) fn unreviewed_writer(system: &System, rule: &Rule, next_step: &str) -> Option<Finding> {
    let fits = |&(claim, values): &(&str, &str)| {
        condition_on(rule, claim)
            .is_none_or(|condition| !values.is_empty() && may_be(condition, values))
    };
    let job = system
        .unreviewed
        .iter()
        .find(|job| job.claims.iter().all(fits))?;
    (rule.verbs.contains(&Verb::ActionCacheWrite)).then(|| {
        warning(
            format!("it lets {} write the action cache", job.who),
            next_step,
        )
    })
}

/// Warns if `rule` grants actioncache:Write whatever the job's branch. This works at any issuer.
pub(super) fn any_branch_writer(rule: &Rule) -> Option<Finding> {
    (rule.verbs.contains(&Verb::ActionCacheWrite) && !limits_branches(rule)).then(|| {
        warning(
            "it names no branch, so a job on any branch may write the action cache".to_owned(),
            "pin the claim that holds the branch, and give other jobs a `layer`",
        )
    })
}
