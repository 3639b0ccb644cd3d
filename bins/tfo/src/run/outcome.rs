//! The result of running the task in one module, and the exit status for the whole run.

use std::path::PathBuf;
use std::time::Duration;

use super::diff::Diff;
use crate::terraform::{Changes, Problem, Tally};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Verdict {
    Done,
    Unchanged,
    Changes,
    /// It reads an output that another module's plan would create or change.
    Waits,
    /// Its saved plan no longer shows what it would do, so nothing was applied.
    Stale,
    Failed,
    Declined,
    Interrupted,
    #[default]
    Skipped,
}

impl Verdict {
    pub(super) fn is_success(self) -> bool {
        matches!(self, Self::Done | Self::Unchanged) || self.has_changes()
    }

    pub(super) fn has_changes(self) -> bool {
        matches!(self, Self::Changes | Self::Waits)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Done => "ok",
            Self::Unchanged => "no changes",
            Self::Changes => "changes",
            Self::Waits => "waits",
            Self::Stale => "stale",
            Self::Failed => "failed",
            Self::Declined => "declined",
            Self::Interrupted => "interrupted",
            Self::Skipped => "skipped",
        }
    }
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) verdict: Verdict,
    pub(super) tally: Tally,
    pub(super) changes: Option<Changes>,
    /// Why it didn't succeed, or what it waits for.
    pub(super) note: Option<String>,
    pub(super) time: Option<Duration>,
    pub(super) problems: Vec<Problem>,
    /// Whether it failed while only planning, which is safe to repeat.
    pub(super) failed_to_plan: bool,
    pub(super) diff: Option<Diff>,
    /// Where its plan is, if that was written to a file.
    pub(super) plan_file: Option<PathBuf>,
    /// Whether its plan removes an output, or a part of one.
    pub(super) removes_output_values: bool,
    /// A sentence for each `check` block that failed.
    pub(super) failed_checks: Vec<String>,
    /// Its outputs, for `output --json`.
    pub(super) outputs: Option<serde_json::Value>,
}

impl Outcome {
    pub(super) fn new(verdict: Verdict) -> Self {
        Self {
            verdict,
            ..Self::default()
        }
    }

    pub(super) fn because(verdict: Verdict, note: impl ToString) -> Self {
        Self {
            note: Some(note.to_string()),
            ..Self::new(verdict)
        }
    }

    /// With `changes` and their counts, if they are known.
    pub(super) fn with(self, changes: Option<Changes>) -> Self {
        Self {
            tally: changes.as_ref().map_or(self.tally, Changes::tally),
            changes,
            ..self
        }
    }
}

/// 1 for any error, else 2 for changes when that was asked for, else 0.
pub(super) fn exit_status(verdicts: &[Verdict], detailed: bool) -> u8 {
    if !verdicts.iter().all(|verdict| verdict.is_success()) {
        1
    } else if detailed && verdicts.iter().any(|verdict| verdict.has_changes()) {
        2
    } else {
        0
    }
}
