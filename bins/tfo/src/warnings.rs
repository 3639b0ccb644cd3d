//! Warnings, each of which is printed once and kept for the reports.

use std::collections::BTreeSet;
use std::sync::Mutex;

use hallpass_core::internal::{cli, one_line};

use crate::sync::locked;

/// The most characters in a warning.
const MAX_LENGTH: usize = 380;

static WARNINGS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Prints a warning, unless the same one has been printed before.
pub(crate) fn warn(line: impl std::fmt::Display) {
    let line = shorten(one_line(&line.to_string()));
    if locked(&WARNINGS).insert(line.clone()) {
        cli::say(format_args!("tfo: warning: {line}"));
    }
}

/// Every warning so far, sorted.
pub(crate) fn all() -> Vec<String> {
    locked(&WARNINGS).iter().cloned().collect()
}

/// Cuts the middle out of a long line. The cause is at its start and the next step at its end.
fn shorten(line: String) -> String {
    let starts: Vec<_> = line.char_indices().map(|(at, _)| at).collect();
    if starts.len() <= MAX_LENGTH {
        return line;
    }
    let head = &line[..starts[MAX_LENGTH / 3]];
    let tail = &line[starts[starts.len() - MAX_LENGTH * 3 / 5]..];
    let head = head.rsplit_once(' ').map_or(head, |(words, _)| words);
    let tail = tail.split_once(' ').map_or(tail, |(_, words)| words);
    format!("{head} ... {tail}")
}

/// Joins the first few of `names` for a message, and counts the rest.
pub(crate) fn short_list(names: &[impl AsRef<str>]) -> String {
    const MAX_BYTES: usize = 140;
    let mut shown = Vec::new();
    let mut length = 0;
    for name in names.iter().map(AsRef::as_ref) {
        length += name.len() + 2;
        if length > MAX_BYTES && !shown.is_empty() {
            break;
        }
        shown.push(name);
    }
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}
