//! Saved plans. One holds a module's state, and any variable that isn't ephemeral, in clear text.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hallpass_core::internal::files;
use hallpass_core::{Error, Result};

use crate::repo::{Estate, Module};

/// It holds the format version, and isn't hidden, since CI artifacts often leave hidden files out.
const DESTROY_MARK: &str = "tfo-destroy";

pub(super) fn path(folder: &Path, module: &Module) -> PathBuf {
    folder.join(&module.name).join("plan.tfplan")
}

/// Readies `folder` for one run's plans. Every earlier plan goes, so that none is applied unseen.
pub(super) fn start(folder: &Path, estate: &Estate, destroy: bool) -> Result<()> {
    files::create_folder(folder)?;
    for module in &estate.modules {
        files::remove(&path(folder, module))?;
    }
    match destroy {
        true => files::write_unshared(&folder.join(DESTROY_MARK), b"1\n"),
        false => files::remove(&folder.join(DESTROY_MARK)).map(drop),
    }
}

/// Whether the plans destroy, and so must be applied with dependents first.
pub(super) fn are_for_destroy(folder: &Path) -> bool {
    folder.join(DESTROY_MARK).exists()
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
