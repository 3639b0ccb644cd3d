//! Finds the claims and values in a rule that a known CI system never sends.

use super::finding::{Finding, error, warning};
use super::matching::overlaps;
use super::systems::{REGISTERED_CLAIMS, System, ValueShape};
use crate::policy::admission::{Condition, Pattern};

/// Reports each value of `condition` that no token of `system` can have, or a claim that it doesn't
/// send.
pub(super) fn impossible_values(system: &System, condition: &Condition) -> Vec<Finding> {
    let claim = &condition.claim;
    let claims = format!("{} {REGISTERED_CLAIMS}", system.claims);
    if !overlaps(&Pattern::exactly(claim), &claims) {
        let cause = format!(
            "{} is not known to send a claim `{claim}`, so this may never match",
            system.name
        );
        return vec![unknown_word(claim, &claims, cause)];
    }
    let Some((_, form)) = system.forms.iter().find(|(name, _)| name == claim) else {
        return Vec::new();
    };
    let impossible_value = |pattern: &Pattern| {
        let text = pattern.as_str();
        let cause = format!("`{text}` can never match {}'s `{claim}`", system.name);
        match form {
            ValueShape::Like(list, example) if !overlaps(pattern, list) => {
                Some(error(cause, format!("write it like \"{example}\"")))
            }
            ValueShape::Unlike(list, advice) if overlaps(&Pattern::exactly(text), list) => {
                Some(error(cause, *advice))
            }
            ValueShape::Word(list) if !overlaps(pattern, list) => {
                Some(unknown_word(text, list, cause))
            }
            ValueShape::Flag if !overlaps(pattern, "true false") => {
                Some(error(cause, "use true or false"))
            }
            ValueShape::Number
                if !text
                    .bytes()
                    .all(|byte| byte.is_ascii_digit() || byte == b'*') =>
            {
                Some(error(cause, "give the number"))
            }
            ValueShape::Misleading(list, advice)
                if !text.contains("**") && overlaps(&Pattern::exactly(text), list) =>
            {
                Some(warning(
                    format!("`{text}` matches no branch's `{claim}`"),
                    *advice,
                ))
            }
            _ => None,
        }
    };
    condition.patterns().filter_map(impossible_value).collect()
}

/// A word that is one edit away from a known word is a typo, and so an error. Any other word may be
/// newer than this release, so it gets a warning.
fn unknown_word(word: &str, known: &str, cause: String) -> Finding {
    let lower = word.to_ascii_lowercase();
    match known
        .split(' ')
        .find(|known| strsim::osa_distance(&lower, known) <= 1)
    {
        Some(meant) => error(cause, format!("write `{meant}`")),
        None => warning(cause, "compare it with a real token"),
    }
}
