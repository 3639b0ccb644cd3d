//! Helpers that test which values a rule's conditions can match. Each `list` argument is a string
//! of patterns separated by spaces.

use crate::policy::admission::{Condition, Pattern, Rule};

pub(super) fn condition_on<'a>(rule: &'a Rule, claim: &str) -> Option<&'a Condition> {
    rule.conditions
        .iter()
        .find(|condition| condition.claim == claim)
}

/// Whether some value matches both `pattern` and one of `list`.
pub(super) fn overlaps(pattern: &Pattern, list: &str) -> bool {
    list.split(' ')
        .any(|listed| pattern.overlaps(&Pattern::new(listed)))
}

/// Whether some value meets `condition` and matches one of `list`.
pub(super) fn may_be(condition: &Condition, list: &str) -> bool {
    condition.patterns().any(|pattern| overlaps(pattern, list))
}
