//! The checks that come before anything starts.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};

use hallpass_core::{Error, Result};

use super::{Action, recovery};
use crate::args::Common;
use crate::repo::Estate;

/// Refuses a run that could lose state or get no answer.
pub(super) fn check(
    estate: &Estate,
    selected: &BTreeSet<usize>,
    action: &Action,
    args: &Common,
) -> Result<()> {
    let changes = action.change(&args.terraform_args).is_some();
    for unsaved in selected
        .iter()
        .filter_map(|&index| recovery::unsaved_state(&estate.modules[index]))
    {
        if changes {
            return Err(unsaved.during("nothing was changed"));
        }
        crate::warn(unsaved);
    }
    if estate.warn_of_gaps(selected) && changes && selected.len() > 1 {
        return Err(Error::invalid(
            "nothing was changed: with a file unread, the order of modules is unknown",
            "correct the file, or name one module at a time",
        ));
    }
    if action.asks() && !io::stdin().is_terminal() {
        return Err(Error::invalid(
            format!("`{}` asks first, and there is no terminal", action.name()),
            "pass --auto-approve",
        ));
    }
    if matches!(action, Action::Run) && args.terraform_args.is_empty() {
        return Err(Error::invalid(
            "`run` has nothing to run",
            "give a Terraform command, as in `tfo run -- state list`",
        ));
    }
    Ok(())
}
