//! What the commands print: warnings, the lines of an explanation, and a refusal as an error.

use hallpass_core::internal::{cli, one_line};
use hallpass_core::{Error, ErrorKind, Result};

use crate::policy::Refusal;

pub(super) fn warn(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        crate::base::log(format_args!("warning: {warning}"));
    }
}

/// Prints a `name: value` line for each pair. Values may come from a token, so they are cleaned.
pub(super) fn print_lines(lines: &[(&str, String)]) -> Result<()> {
    let lines: Vec<_> = (lines.iter())
        .map(|(name, value)| format!("{name}: {}", one_line(value)))
        .collect();
    cli::print(lines.join("\n"))
}

/// The error that a command ends with when the gate would refuse the token.
pub(super) fn refused(refusal: &Refusal) -> Error {
    let (cause, next_step) = refusal
        .message
        .split_once("; ")
        .unwrap_or((&refusal.message, "use another token"));
    Error::new(ErrorKind::Refused, cause, next_step)
}
