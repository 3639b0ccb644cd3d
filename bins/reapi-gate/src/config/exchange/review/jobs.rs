//! Reviews an entry of `[[exchange.jobs]]`.

use super::finding::{Finding, error, warning};
use super::layers::review_layer;
use super::matching::condition_on;
use super::owners::admits_anyone;
use super::systems::{GITHUB, System};
use super::values::impossible_values;
use super::writers::{any_branch_writer, merge_queue_mistake, unreviewed_writer};
use crate::config::exchange::file::{Exchange, Jobs};
use crate::policy::Verb;
use crate::policy::admission::Rule;

impl Exchange {
    pub(super) fn review_job(&self, entry: &Jobs, rule: &Rule) -> Vec<Finding> {
        let is_github = self
            .github
            .iter()
            .any(|github| github.issuer == entry.issuer);
        let known = System::at(&entry.issuer).or(is_github.then_some(&GITHUB));
        let system = known.or_else(|| System::suggested_by(&rule.conditions));
        let mut findings = Vec::from_iter(admits_anyone(entry, rule, system));
        if condition_on(rule, "iss")
            .is_some_and(|iss| !iss.patterns().any(|p| p.matches(&entry.issuer)))
        {
            findings.push(error(
                "`iss` can never match, since it isn't the entry's `issuer`".to_owned(),
                "remove it",
            ));
        }
        findings.extend(self.misplaced_audience(entry, rule));
        if rule.verbs.contains(&Verb::Run) && !rule.verbs.contains(&Verb::CasWrite) {
            let cause = "remoteexecution:Run without cas:Write can't upload a build's inputs";
            findings.push(warning(cause.to_owned(), "add cas:Write"));
        }
        let layer = review_layer(rule, system).into_iter();
        findings.extend(layer.map(|finding| finding.error_if(known.is_some())));
        let Some(system) = system else {
            findings.extend(any_branch_writer(rule));
            return findings;
        };
        if entry.issuer.strip_suffix('/') == Some(system.public_issuer) {
            findings.push(error(
                "`issuer` can never match".to_owned(),
                "remove the `/` at its end",
            ));
        }
        let impossible = rule
            .conditions
            .iter()
            .flat_map(|condition| impossible_values(system, condition));
        findings.extend(
            impossible
                .chain(merge_queue_mistake(rule))
                .map(|finding| finding.error_if(known.is_some())),
        );
        // If the CI system was only guessed, its checks may miss a problem. Fall back on the check
        // that works for any issuer.
        let by_general_test = || any_branch_writer(rule).filter(|_| known.is_none());
        findings.extend(unreviewed_writer(system, rule, system.reviewed).or_else(by_general_test));
        findings
    }

    /// Warns of an entry that seems to expect an audience that it doesn't accept. Only the entry's
    /// own `audience` key sets its audience. Another entry's key doesn't, and neither does an `aud`
    /// in its `claims`.
    fn misplaced_audience(&self, entry: &Jobs, rule: &Rule) -> Option<Finding> {
        if entry.audience.is_some() {
            return None;
        }
        let github = self
            .github
            .iter()
            .map(|github| (&github.issuer, &github.audience));
        let jobs = self
            .jobs
            .iter()
            .map(|other| (&other.issuer, &other.audience));
        let mut siblings = github
            .chain(jobs)
            .filter(|(issuer, _)| **issuer == entry.issuer);
        let ignored = match siblings.find_map(|(_, audience)| audience.as_ref()) {
            Some(audience) => format!("another entry's `{audience}`"),
            None => condition_on(rule, "aud").map(|_| "the `aud` in its `claims`".to_owned())?,
        };
        let cause = format!("it takes only the gate's audience, whatever {ignored} says");
        Some(warning(cause, "give it an `audience`"))
    }
}
