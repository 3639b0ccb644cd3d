//! Saved plans. One holds a module's state, and any variable that isn't ephemeral, in clear text.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hallpass_core::internal::files;
use hallpass_core::{Error, Result};

use crate::repo::{Estate, Module};

pub(super) fn path(folder: &Path, module: &Module) -> PathBuf {
    folder.join(&module.name).join("plan.tfplan")
}

/// Removes the plans of an earlier run, so that a module which now fails or is skipped has none.
pub(super) fn clear(folder: &Path, estate: &Estate, selected: &BTreeSet<usize>) -> Result<()> {
    files::create_folder(folder)?;
    selected
        .iter()
        .try_for_each(|&index| files::remove(&path(folder, &estate.modules[index])).map(drop))
}

/// Makes an empty 0600 file for Terraform to write into, since it would create one as 0644.
pub(super) fn prepare(plan: &Path) -> Result<PathBuf> {
    let draft = plan.with_extension("tmp");
    plan.parent().map_or(Ok(()), files::create_folder)?;
    files::write_unshared(&draft, b"")?;
    Ok(draft)
}

/// Gives a finished plan its name, and removes any other.
pub(super) fn settle(draft: &Path, plan: &Path, finished: bool) -> Result<()> {
    match finished {
        true => std::fs::rename(draft, plan).map_err(|error| files::unwritable(plan, &error)),
        false => files::remove(draft).map(drop),
    }
}

/// Those of `selected` that have a plan in `folder`.
pub(super) fn select(
    folder: &Path,
    estate: &Estate,
    selected: BTreeSet<usize>,
) -> Result<BTreeSet<usize>> {
    let (planned, rest): (BTreeSet<_>, BTreeSet<_>) = selected
        .into_iter()
        .partition(|&index| path(folder, &estate.modules[index]).is_file());
    if planned.is_empty() {
        return Err(Error::invalid(
            format!("{} has no plan for these modules", folder.display()),
            "make them with `tfo plan --out-dir`",
        ));
    }
    if let Some(&first) = rest.first() {
        crate::warn(format_args!(
            "leaving out {} without a saved plan, such as {}",
            rest.len(),
            estate.modules[first].name
        ));
    }
    Ok(planned)
}
