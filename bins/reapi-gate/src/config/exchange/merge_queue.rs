//! How to recognize the jobs of a GitHub merge queue.

use crate::policy::admission::Pattern;

/// The refs that a queue creates.
pub(super) const QUEUE_REFS: &str = "refs/heads/gh-readonly-queue/**/pr-*";
pub(super) const QUEUE_EVENT: &str = "merge_group";

/// Whether a rule's pattern for a ref was written for a queue's refs.
pub(super) fn names_queue(git_ref: &Pattern) -> bool {
    git_ref.as_str().contains("gh-readonly-queue")
}
