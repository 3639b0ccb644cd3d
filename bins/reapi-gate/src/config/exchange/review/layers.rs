//! Reviews the `layer` of an entry of `[[exchange.jobs]]`.

use super::branches::differs_by_branch;
use super::finding::{Finding, warning};
use super::matching::{condition_on, may_be};
use super::systems::{GITHUB, RISKY_EVENTS, System};
use super::values::impossible_values;
use crate::policy::admission::{Condition, Rule};

/// Finds the jobs that would share a layer, and so could plant results for each other.
pub(super) fn review_layer(rule: &Rule, system: Option<&System>) -> Vec<Finding> {
    let Some(claims) = &rule.layer else {
        return Vec::new();
    };
    let naming: Vec<_> = (claims.iter())
        .map(|claim| Condition::new(claim, []))
        .collect();
    let mut findings: Vec<_> = (system.into_iter())
        .flat_map(|system| {
            naming
                .iter()
                .flat_map(move |claim| impossible_values(system, claim))
        })
        .collect();
    if !claims.iter().any(|claim| differs_by_branch(claim)) {
        findings.push(warning(
            "its `layer` names no branch, so jobs on different branches get each other's results"
                .to_owned(),
            "add the claim that holds the branch",
        ));
    }
    if !naming.iter().any(Condition::identifies_owner) {
        findings.push(warning(
            "its `layer` names no project, so jobs of different projects can get each other's results".to_owned(),
            "add the claim that holds the project's id",
        ));
    }
    let allows = |claim, list| condition_on(rule, claim).is_none_or(|one| may_be(one, list));
    if system.is_some_and(|system| system.name == GITHUB.name)
        && allows("event_name", RISKY_EVENTS)
        && allows("ref", "refs/heads/**")
    {
        findings.push(warning(
            "it gives the default branch's layer to pull_request_target, workflow_run or issue_comment jobs, which can run code from a pull request".to_owned(),
            "pin `event_name` to \"pull_request\" or \"push\"",
        ));
    }
    findings
}
