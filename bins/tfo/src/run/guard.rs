//! The checks and warnings for a run as a whole, which come before its first module.
//!
//! Whether a module's state may be changed is decided when that module runs. The same decision is
//! also made here in advance, so that a run which would be refused halfway through doesn't start.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, IsTerminal};

use hallpass_core::internal::cli;
use hallpass_core::{Error, Result};

use super::facts::{Claims, DecisionContext};
use super::recovery;
use super::saved_plan::{SavedPlan, apply_facts};
use crate::decision::{self, Approval, Operation};
use crate::disk;
use crate::repo::{Inventory, Selected};
use crate::request::Task;

const UNCHANGED: &str = "nothing was changed";

/// Refuses a run that could lose state, or that would ask for approval with no terminal.
pub(super) fn check(task: &Task, inventory: &Inventory, selected: &BTreeSet<usize>) -> Result<()> {
    let modules = || selected.iter().map(|&index| &inventory.modules[index]);
    if !task.changes_state {
        (modules().filter_map(recovery::unsaved_state)).for_each(crate::warnings::warn);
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
        return Err(decision::protected(&protected).during(UNCHANGED));
    }
    check_out_file(task, inventory, selected)?;
    refuse_cycle(task, inventory, selected)?;
    check_again(task, inventory, selected)?;
    if task.approval == Approval::Ask && !io::stdin().is_terminal() {
        return Err(Error::invalid(
            format!("`{}` asks first, and there is no terminal", task.name),
            "pass --auto-approve",
        ));
    }
    Ok(())
}

/// Fails if an `apply` or a `destroy` has a dependency cycle. Other commands only get a warning,
/// which is printed elsewhere.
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

/// Fails if two modules would write their plans to the same `-out` file. That happens with
/// instances, such as `app@dev` and `app@prod`, which run in the same folder.
fn check_out_file(task: &Task, inventory: &Inventory, selected: &BTreeSet<usize>) -> Result<()> {
    let Some(file) = &task.out_file else {
        return Ok(());
    };
    let mut writers = HashMap::new();
    for module in selected.iter().map(|&index| &inventory.modules[index]) {
        let path = disk::real(&module.folder.join(file));
        let is_device = path.exists() && !path.is_file();
        if let Some(other) = writers.insert(path, &module.name).filter(|_| !is_device) {
            return Err(Error::invalid(
                format!(
                    "{other} and {} would both write their plan to {}",
                    module.name,
                    file.display()
                ),
                "use --out-dir in place of `-out`, or name one of them",
            ));
        }
    }
    Ok(())
}

/// Fails if what is known so far is enough to refuse any module's `apply`.
fn decide_in_advance(task: &Task, inventory: &Inventory, selected: &BTreeSet<usize>) -> Result<()> {
    let claims = Claims::new(inventory, selected);
    for module in selected.iter().map(|&index| &inventory.modules[index]) {
        let subject = DecisionContext {
            task,
            inventory,
            claims: &claims,
            module,
        };
        let saved = SavedPlan::find(task, module)?;
        let mut facts = subject.facts(Operation::Apply(apply_facts(task, saved.as_ref())));
        // `init -reconfigure` will replace the recorded backend before the module runs, so a
        // conflict with it doesn't count yet.
        if task.init_options.is_on("reconfigure") {
            facts.conflict = None;
        }
        decision::decide(&facts)?;
    }
    Ok(())
}

/// The checks that are repeated after `prepare` has run `init` in some modules, since that can
/// reveal their states and dependencies.
pub(super) fn check_again(
    task: &Task,
    inventory: &Inventory,
    selected: &BTreeSet<usize>,
) -> Result<()> {
    if task.changes_state {
        decide_in_advance(task, inventory, selected).map_err(|error| error.during(UNCHANGED))?;
    }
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

/// Says which modules will change, and warns of effects that may be unexpected.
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
                    "{name} isn't selected, and depends on {}; destroy it first or pass --dependents, since it may not plan afterwards",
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
