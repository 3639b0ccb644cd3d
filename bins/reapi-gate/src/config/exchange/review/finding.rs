//! An error or a warning that `reapi-gate check` reports about a rule.

use std::fmt;

pub(crate) struct Finding {
    pub(crate) cause: String,
    pub(crate) next_step: String,
    /// Whether the gate refuses to start. A finding is an error only if it is definitely a mistake.
    /// It is never an error for a key that release 0.1.0 accepted.
    pub(crate) is_error: bool,
}

pub(super) fn error(cause: String, next_step: impl Into<String>) -> Finding {
    Finding {
        cause,
        next_step: next_step.into(),
        is_error: true,
    }
}

pub(super) fn warning(cause: String, next_step: impl Into<String>) -> Finding {
    error(cause, next_step).error_if(false)
}

impl Finding {
    /// Turns an error into a warning unless `sure` holds.
    pub(super) fn error_if(mut self, sure: bool) -> Self {
        self.is_error &= sure;
        self
    }

    /// Puts the rule's name in front of the cause.
    pub(super) fn about(mut self, rule: &str) -> Self {
        self.cause = format!("{rule}: {}", self.cause);
        self
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.next_step.as_str() {
            "" => f.write_str(&self.cause),
            next_step => write!(f, "{}; {next_step}", self.cause),
        }
    }
}
