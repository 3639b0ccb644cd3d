//! How a module ended, and how many such endings become one exit status.

use std::time::Duration;

use crate::terraform::Tally;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Done,
    Unchanged,
    Changes,
    Failed,
    Declined,
    Interrupted,
    Skipped,
}

impl Verdict {
    pub(super) fn is_success(self) -> bool {
        matches!(self, Self::Done | Self::Unchanged | Self::Changes)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Done => "ok",
            Self::Unchanged => "no changes",
            Self::Changes => "changes",
            Self::Failed => "failed",
            Self::Declined => "declined",
            Self::Interrupted => "interrupted",
            Self::Skipped => "skipped",
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Outcome {
    pub(super) verdict: Verdict,
    pub(super) tally: Option<Tally>,
    /// Why it didn't succeed.
    pub(super) note: Option<String>,
    pub(super) time: Option<Duration>,
}

impl Outcome {
    pub(super) fn new(verdict: Verdict) -> Self {
        Self {
            verdict,
            tally: None,
            note: None,
            time: None,
        }
    }

    pub(super) fn because(verdict: Verdict, note: impl ToString) -> Self {
        Self {
            note: Some(note.to_string()),
            ..Self::new(verdict)
        }
    }
}

/// 1 for any error, else 2 for changes when that was asked for, else 0.
pub(super) fn exit_status(verdicts: &[Verdict], detailed: bool) -> u8 {
    if !verdicts.iter().all(|verdict| verdict.is_success()) {
        1
    } else if detailed && verdicts.contains(&Verdict::Changes) {
        2
    } else {
        0
    }
}
