//! Judges whether a rule tells one branch's jobs from another's, at any issuer.
//!
//! It knows no CI system. It goes by the words in a claim's name, such as `vcs-ref` or
//! `branchName`, and by values that spell out a ref, such as `project/web/refs/heads/main`.
//! Only the warnings of `check` depend on it.

use crate::policy::admission::{Condition, Pattern, Rule};

/// Words that mark a claim as holding the job's branch or tag.
const REF_WORDS: [&str; 3] = ["ref", "branch", "tag"];
/// Words that mark a claim as being about a ref without holding the job's own, as `ref_type` and
/// `target_branch` are.
const OTHER_REF_WORDS: [&str; 8] = [
    "type",
    "protected",
    "base",
    "target",
    "default",
    "workflow",
    "config",
    "agent",
];
/// Words that mark a claim as differing between one change and the next.
const CHANGE_WORDS: [&str; 9] = [
    "sub", "sha", "commit", "pr", "pull", "merge", "run", "build", "pipeline",
];
/// What comes before a branch or a tag inside a longer value.
const REF_PREFIXES: [&str; 6] = [
    "refs/heads/",
    "refs/tags/",
    "ref:",
    "branch:",
    "branch/",
    "tag:",
];

/// Whether `rule` admits only certain branches or tags, or only protected ones.
pub(super) fn limits_branches(rule: &Rule) -> bool {
    rule.conditions
        .iter()
        .any(|condition| (condition.patterns()).all(|pattern| is_limiting(condition, pattern)))
}

/// Whether two branches of one project have different values of `claim`.
pub(super) fn differs_by_branch(claim: &str) -> bool {
    let is_name = has_word(claim, &["slug", "name", "source"]);
    holds_ref(claim) || (has_word(claim, &CHANGE_WORDS) && !is_name)
}

fn is_limiting(condition: &Condition, pattern: &Pattern) -> bool {
    let claim = &condition.claim;
    if has_word(claim, &["protected"]) {
        return pattern.as_str() == "true";
    }
    if has_word(claim, &OTHER_REF_WORDS) {
        return false;
    }
    let text = pattern.as_str();
    let ends = REF_PREFIXES.map(|prefix| Some(text.rfind(prefix)? + prefix.len()));
    let name = match ends.into_iter().flatten().max() {
        Some(end) => &text[end..],
        None if holds_ref(claim) => text,
        None => return false,
    };
    // `release/*` limits the branches. `*`, `refs/**` and a pull request's ref don't.
    !name.is_empty() && !name.starts_with('*') && !name.starts_with("refs/")
}

fn holds_ref(claim: &str) -> bool {
    has_word(claim, &REF_WORDS) && !has_word(claim, &OTHER_REF_WORDS)
}

/// Whether a claim's name has one of `wanted` among its words, in snake, kebab or camel case. A
/// namespace in front, as in `oidc.example.com/vcs-ref`, doesn't count.
fn has_word(claim: &str, wanted: &[&str]) -> bool {
    let mut spaced = String::new();
    let mut previous = ' ';
    for letter in claim.rsplit('/').next().unwrap_or(claim).chars() {
        if letter.is_ascii_uppercase() && previous.is_ascii_lowercase() {
            spaced.push(' ');
        }
        spaced.push(letter.to_ascii_lowercase());
        previous = letter;
    }
    (spaced.split(|letter: char| !letter.is_ascii_alphanumeric()))
        .any(|word| wanted.contains(&word))
}
