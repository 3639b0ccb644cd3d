//! The checks and the warnings that come before anything changes.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};

use hallpass_core::internal::cli;
use hallpass_core::{Error, Result};

use super::recovery;
use crate::repo::{Inventory, Selected};
use crate::request::Task;

const UNCHANGED: &str = "nothing was changed";

/// Refuses a run that could lose state or get no answer.
pub(super) fn check(task: &Task, inventory: &Inventory, selected: &BTreeSet<usize>) -> Result<()> {
    for unsaved in selected
        .iter()
        .filter_map(|&index| recovery::unsaved_state(&inventory.modules[index]))
    {
        if task.changes_state {
            return Err(unsaved.during(UNCHANGED));
        }
        crate::warnings::warn(unsaved);
    }
    let faults = selected
        .iter()
        .filter_map(|&index| inventory.modules[index].data_dir_fault.clone());
    faults
        .filter(|_| !task.is_check)
        .take(1)
        .try_for_each(Err)?;
    let protected = inventory.names(
        selected
            .iter()
            .filter(|&&index| task.destroys && inventory.modules[index].is_protected),
    );
    if !protected.is_empty() {
        let cause = format!("{UNCHANGED}: `protect` is set for {}", protected.join(", "));
        return Err(Error::invalid(
            cause,
            "name only the other modules, or take `protect` out of tfo.toml",
        ));
    }
    refuse_cycle(task, inventory, selected)?;
    check_again(task, inventory, selected)?;

    if task.asks && !io::stdin().is_terminal() {
        return Err(Error::invalid(
            format!("`{}` asks first, and there is no terminal", task.name),
            "pass --auto-approve",
        ));
    }
    Ok(())
}

/// Commands that change nothing only warn of a cycle.
pub(super) fn refuse_cycle(
    task: &Task,
    inventory: &Inventory,
    selected: &BTreeSet<usize>,
) -> Result<()> {
    match inventory.refuse_cycle(selected) {
        Err(cycle) if task.changes_state => Err(cycle.during(UNCHANGED)),
        _ => Ok(()),
    }
}

/// The part that depends on what `init` shows.
pub(super) fn check_again(
    task: &Task,
    inventory: &Inventory,
    selected: &BTreeSet<usize>,
) -> Result<()> {
    let clashes = if task.is_check {
        Vec::new()
    } else {
        inventory.clashes(selected)
    };
    let (mut fatal, others): (Vec<_>, Vec<_>) = clashes
        .into_iter()
        .partition(|clash| clash.is_fatal && task.changes_state);
    let last = fatal.pop();
    others
        .iter()
        .chain(&fatal)
        .for_each(|clash| crate::warnings::warn(&clash.error));
    last.map_or(Ok(()), |clash| Err(clash.error.during(UNCHANGED)))?;

    if inventory.warn_of_gaps(selected) && task.changes_state && selected.len() > 1 {
        let cause = format!("{UNCHANGED}: with a file unread, the order of modules is unknown");
        return Err(Error::invalid(
            cause,
            "correct the file, or name one module at a time",
        ));
    }
    Ok(())
}

/// Says which modules will change, and what a person may not expect of that.
pub(super) fn announce(task: &Task, inventory: &Inventory, selected: &Selected, order: &[usize]) {
    let list = |modules: &BTreeSet<usize>| crate::warnings::short_list(&inventory.names(modules));
    if task.changes_state && !order.is_empty() {
        let verb = if task.destroys { "destroy" } else { "apply" };
        cli::say(format_args!(
            "tfo: {verb} takes {}",
            inventory.names(order).join(", ")
        ));
        let unasked = &selected.unasked & &selected.modules;
        if !unasked.is_empty() {
            crate::warnings::warn(format_args!(
                "{verb} also takes {}, outside the current folder; `tfo {} .` takes only this one",
                list(&unasked),
                task.name
            ));
        }
    }
    if task.destroys {
        for reader in
            (0..inventory.modules.len()).filter(|reader| !selected.modules.contains(reader))
        {
            let owners = inventory.graph.before(reader) & &selected.modules;
            if !owners.is_empty() {
                let name = &inventory.modules[reader].name;
                crate::warnings::warn(format_args!(
                    "{name} isn't selected, and depends on {}; destroy it first, since it may not plan afterwards",
                    list(&owners)
                ));
            }
        }
    } else if task.changes_state {
        for module in order
            .iter()
            .map(|&index| &inventory.modules[index])
            .filter(|module| inventory.lacks_backend(module))
        {
            crate::warnings::warn(format_args!(
                "{} has no backend, though other modules do, so its state will stay in its folder; if that is meant, give it `backend \"local\" {{}}`",
                module.name
            ));
        }
    }
}
