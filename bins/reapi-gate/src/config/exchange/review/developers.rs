//! Reviews an entry of `[[exchange.developers]]`.

use super::finding::{Finding, error, warning};
use super::owners::{is_public, names_an_owner};
use crate::config::exchange::file::Developers;
use crate::policy::admission::Pattern;

/// Domains at which anybody can get a verified address.
const PUBLIC_MAIL: &str = "gmail.com googlemail.com outlook.com hotmail.com live.com yahoo.com icloud.com proton.me protonmail.com";

pub(super) fn review_developers(entry: &Developers) -> Vec<Finding> {
    let mut findings = Vec::new();
    for group in entry.groups.iter().map(|group| Pattern::new(group)) {
        let who = if group.is_all_wild() {
            "is in a group"
        } else if is_public(&entry.issuer) && !names_an_owner(&group) {
            "makes a group with such a name"
        } else {
            continue;
        };
        findings.push(error(
            format!("the group `{group}` admits anyone who {who}"),
            "name your groups",
        ));
    }
    for domain in &entry.email_domains {
        if PUBLIC_MAIL
            .split(' ')
            .any(|public| public.eq_ignore_ascii_case(domain))
        {
            findings.push(warning(
                format!("`{domain}` admits anyone who signs up there"),
                "list those people in `emails`",
            ));
        }
    }
    for email in entry
        .emails
        .iter()
        .filter(|email| email.contains('*') || !email.contains('@'))
    {
        findings.push(warning(
            format!("`{email}` can never match an email"),
            "give a whole address, or use `email_domains`",
        ));
    }
    for subject in entry
        .subjects
        .iter()
        .filter(|subject| subject.contains('*'))
    {
        findings.push(warning(
            format!("`{subject}` can never match, since `subjects` takes no patterns"),
            "list each, or use `groups`",
        ));
    }
    if let Some(path) = entry
        .issuer
        .strip_prefix("https://login.microsoftonline.com/")
    {
        if ["common/", "organizations/"]
            .iter()
            .any(|shared| path.starts_with(shared))
        {
            let cause = "`issuer` can never match, since Entra's tokens name their directory";
            findings.push(warning(cause.to_owned(), "put your directory's id in it"));
        }
        if !(entry.emails.is_empty() && entry.email_domains.is_empty()) {
            let cause = "an email can never match, since Entra sends no `email_verified`";
            findings.push(warning(cause.to_owned(), "use `groups`"));
        }
    }
    findings
}
