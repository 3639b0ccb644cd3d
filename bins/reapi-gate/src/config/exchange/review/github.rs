//! Reviews `[exchange.github]`. Every finding is only a warning, because 0.1.0 accepted these keys.

use super::finding::{Finding, warning};
use super::systems::{GITHUB, RISKY_EVENTS};
use super::values::impossible_values;
use super::writers::{merge_queue_mistake, unreviewed_writer};
use crate::config::exchange::file::GitHub;

pub(super) fn review_github(github: &GitHub) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (index, entry) in github.repositories.iter().enumerate() {
        let name = &entry.repository;
        let [_, writer] = entry.rules(github, index);
        let events = entry.write_events.as_ref().unwrap_or(&github.write_events);
        let risky: Vec<_> = (events.iter())
            .filter(|event| RISKY_EVENTS.split(' ').any(|risky| risky == *event))
            .collect();
        findings.extend(risky.iter().map(|event| {
            warning(
                format!(
                    "{event} jobs of {name} may write, and they can run code from a pull request"
                ),
                "",
            )
        }));

        let mut more: Vec<_> = writer
            .conditions
            .iter()
            .flat_map(|one| impossible_values(&GITHUB, one))
            .collect();
        if name.contains('*') || !name.contains('/') {
            more.push(warning(
                format!("`{name}` can never match a repository"),
                "write it like \"OWNER/NAME\", or use [[exchange.jobs]]",
            ));
        }
        more.extend(merge_queue_mistake(&writer));
        if risky.is_empty() {
            more.extend(unreviewed_writer(
                &GITHUB,
                &writer,
                "narrow `write_refs` and `write_events`",
            ));
        }
        findings.extend(
            more.into_iter()
                .map(|finding| finding.error_if(false).about(&format!("repository {name}"))),
        );
    }
    findings
}
