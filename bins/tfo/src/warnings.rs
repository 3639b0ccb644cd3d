//! Warnings, each of which is printed once and kept for the reports.

use std::collections::BTreeSet;
use std::sync::Mutex;

use hallpass_core::internal::cli;

use crate::sync::locked;

static WARNINGS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Prints a warning, unless the same one has been printed before.
pub(crate) fn warn(line: impl std::fmt::Display) {
    if locked(&WARNINGS).insert(line.to_string()) {
        cli::say(format_args!("tfo: warning: {line}"));
    }
}

/// Every warning so far, sorted.
pub(crate) fn all() -> Vec<String> {
    locked(&WARNINGS).iter().cloned().collect()
}
