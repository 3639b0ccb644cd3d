//! Finds rules that are valid but don't do what their author meant: those that can never match, and
//! those that admit too many. No decision on a token depends on this folder.

mod branches;
mod developers;
mod finding;
mod github;
mod jobs;
mod layers;
mod matching;
mod owners;
mod systems;
mod values;
mod writers;

use developers::review_developers;
pub(super) use finding::Finding;
use github::review_github;

use super::file::Exchange;

impl Exchange {
    pub(super) fn review(&self) -> Vec<Finding> {
        let jobs = self.jobs.iter().enumerate().flat_map(|(index, entry)| {
            let rule = entry.rule(index);
            let findings = self.review_job(entry, &rule).into_iter();
            findings.map(move |finding| finding.about(&rule.name))
        });
        let developers = self
            .developers
            .iter()
            .enumerate()
            .flat_map(|(index, entry)| {
                let findings = review_developers(entry).into_iter();
                findings.map(move |finding| finding.about(&format!("exchange.developers[{index}]")))
            });
        let github = self.github.iter().flat_map(review_github);
        github.chain(jobs).chain(developers).collect()
    }
}
