//! A plan's text for a report, with what is needed to mask the secrets in it.

use serde_json::Value;

use crate::terraform::{Plan, RemoteRead, StateFile};

/// A plan's text and the values in it. None of this may be shown until its secrets are masked.
pub(super) struct Diff {
    /// Empty for a plan with no changes, which is read only for its failed checks.
    pub(super) text: String,
    /// The values that the plan marks as sensitive.
    pub(super) sensitive: Vec<Value>,
    /// Each text or number that the plan replaces, with what takes its place.
    pub(super) replacements: Vec<(Value, Value)>,
    /// What the plan read from other states.
    pub(super) reads: Vec<RemoteRead>,
    /// What the module read when it was last applied. Old values in the text come from these.
    pub(super) previous_reads: Vec<RemoteRead>,
}

impl Diff {
    pub(super) fn new(text: String, plan: &Plan, previous_state: &StateFile) -> Self {
        let (reads, replacements) = (plan.remote_states(), plan.replacements());
        Self {
            text,
            sensitive: plan.sensitive_values().into_iter().cloned().collect(),
            replacements: (replacements.into_iter())
                .map(|(old, new)| (old.clone(), new.clone()))
                .collect(),
            reads: (reads.into_iter())
                .map(|(_, attributes)| RemoteRead::new(attributes))
                .collect(),
            previous_reads: previous_state
                .remote_states()
                .map(RemoteRead::new)
                .collect(),
        }
    }
}
