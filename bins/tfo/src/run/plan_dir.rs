//! The folder of `plan --out-dir` and `apply --plan-dir`, which has a subfolder for each module.
//!
//! A plan holds the module's state, and any variable that isn't ephemeral, in clear text.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hallpass_core::internal::files;
use hallpass_core::{Error, Result};

use super::plan_notes::{PLAN_FILE, PlanMetadata, notes_path};
use crate::disk;
use crate::repo::{Inventory, Module};
use crate::request::DESTROY_MARK;
use crate::terraform::Options;

/// A marker file which says that the run selected no module. It contains the format version.
const EMPTY_MARK: &str = "tfo-empty";
/// A marker file beside a plan that has been applied. It contains the format version and the plan's
/// hash.
const APPLIED_MARK: &str = "tfo-applied";

pub(super) fn path(folder: &Path, module: &Module) -> PathBuf {
    folder.join(&module.name).join(PLAN_FILE)
}

/// Whether there is a plan at `plan`, or at least its `tfo-plan.json`. A module that was waiting
/// for another may have only that file.
fn is_present(plan: &Path) -> bool {
    plan.is_file() || notes_path(plan).is_file()
}

/// Removes a plan and the files that go with it.
pub(super) fn remove(plan: &Path) -> Result<()> {
    let mark = plan.with_file_name(APPLIED_MARK);
    [plan, &notes_path(plan), &mark]
        .into_iter()
        .try_for_each(|file| files::remove(file).map(drop))
}

/// Prepares `folder` for this run's plans. All earlier plans are removed, so that none of them is
/// later applied without review.
pub(super) fn start(
    folder: &Path,
    inventory: &Inventory,
    destroys: bool,
    is_empty: bool,
) -> Result<()> {
    files::create_folder(folder)?;
    for module in &inventory.modules {
        remove(&path(folder, module))?;
    }
    for name in orphans(folder, inventory) {
        remove(&folder.join(name).join(PLAN_FILE))?;
    }
    for (mark, is_wanted) in [(DESTROY_MARK, destroys), (EMPTY_MARK, is_empty)] {
        match is_wanted {
            true => files::write_unshared(&folder.join(mark), b"1\n")?,
            false => drop(files::remove(&folder.join(mark))?),
        }
    }
    Ok(())
}

/// The modules that have a plan in `folder` but are no longer in the repository.
///
/// A subfolder may be another run's plan folder. Its `tfo-plan.json` files name modules that don't
/// match their paths from `folder`, so those plans are ignored.
fn orphans(folder: &Path, inventory: &Inventory) -> Vec<String> {
    let (mut found, mut pending) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(inner) = pending.pop() {
        let (name, plan) = (disk::relative(&inner, folder), inner.join(PLAN_FILE));
        if inventory.find(&name).is_none()
            && PlanMetadata::read(&plan).is_ok_and(|notes| notes.module.as_ref() == Some(&name))
        {
            found.push(name);
        }
        let below = disk::list(&inner).unwrap_or_default().folders;
        pending.extend(below.into_iter().filter(|path| !path.is_symlink()));
    }
    found.sort();
    found
}

/// Adds the dependencies that were recorded with the saved plans, so that `selected` is applied in
/// the order in which it was planned.
pub(super) fn restore_order(
    folder: &Path,
    inventory: &mut Inventory,
    selected: &BTreeSet<usize>,
    destroys: bool,
) -> Result<()> {
    for &index in selected {
        let module = &inventory.modules[index];
        let notes = PlanMetadata::read(&path(folder, module))?;
        if !destroys && Options::parse(&notes.options).is_on("destroy") {
            let cause = format!(
                "the plan of {} destroys, and {} has no {DESTROY_MARK} file to say so",
                module.name,
                folder.display()
            );
            return Err(Error::invalid(cause, "copy that file along with the plans"));
        }
        for name in &notes.after {
            if let Some(earlier) = inventory.find(name) {
                inventory.add_edge(index, earlier);
            }
        }
    }
    Ok(())
}

/// Makes an empty 0600 file for Terraform to write into, since it would create one as 0644.
pub(super) fn create_draft(plan: &Path) -> Result<PathBuf> {
    let draft = plan.with_extension("tmp");
    plan.parent().map_or(Ok(()), files::create_folder)?;
    files::write_unshared(&draft, b"")?;
    Ok(draft)
}

/// Gives a finished draft its final name, and removes an unfinished one.
pub(super) fn close_draft(draft: &Path, plan: &Path, is_finished: bool) -> Result<()> {
    match is_finished {
        true => std::fs::rename(draft, plan).map_err(|error| files::unwritable(plan, &error)),
        false => files::remove(draft).map(drop),
    }
}

/// Records that the plan with this hash has been applied. If the folder can't be written, a later
/// run finds that out by planning again.
pub(super) fn mark_applied(plan: &Path, hash: &str) {
    let mark = plan.with_file_name(APPLIED_MARK);
    let _ = files::write_unshared(&mark, format!("1 {hash}\n").as_bytes());
}

pub(super) fn is_marked_applied(plan: &Path, hash: &str) -> bool {
    std::fs::read_to_string(plan.with_file_name(APPLIED_MARK))
        .is_ok_and(|text| text.split_whitespace().eq(["1", hash]))
}

/// The `selected` modules that have a plan in `folder`, or that have none only because they were
/// waiting for another module.
pub(super) fn select(
    folder: &Path,
    inventory: &Inventory,
    selected: &BTreeSet<usize>,
) -> Result<BTreeSet<usize>> {
    for name in orphans(folder, inventory) {
        crate::warnings::warn(format_args!(
            "the plan of {name} is not applied, since there is no such module now; if it has moved, plan it again"
        ));
    }
    let (planned, rest): (BTreeSet<usize>, BTreeSet<usize>) = selected
        .iter()
        .partition(|&&index| is_present(&path(folder, &inventory.modules[index])));
    if planned.is_empty() {
        return match folder.join(EMPTY_MARK).is_file() {
            true => Ok(planned),
            false => Err(Error::invalid(
                format!("{} has no plan for these modules", folder.display()),
                "make them with `tfo plan --out-dir`",
            )),
        };
    }
    if let Some(&first) = rest.first() {
        crate::warnings::warn(format_args!(
            "leaving out {} without a saved plan, such as {}",
            rest.len(),
            inventory.modules[first].name
        ));
    }
    Ok(planned)
}
