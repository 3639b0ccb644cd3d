//! Saved plans. One holds a module's state, and any variable that isn't ephemeral, in clear text.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::internal::{check_version, files, parse};
use hallpass_core::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::code::Outputs;
use crate::repo::{Inventory, Module};
use crate::request::DESTROY_MARK;
use crate::terraform::{Changes, Options};

/// What `apply` needs to know beside a plan. A module that waits may have this and no plan, and a
/// plan from an earlier release has none of this.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Notes {
    version: Option<u64>,
    /// Such as `-target`, with which to plan again.
    pub(super) options: Vec<String>,
    pub(super) changes: Option<Changes>,
    /// The modules that it ran after. `apply` may lack the variables that showed this.
    after: Vec<String>,
    /// The [`digest`](crate::code::Code::digest) of its code.
    pub(super) code: Option<String>,
    /// The outputs that its code used of each `terraform_remote_state`, if all of that was read.
    pub(super) used: Option<BTreeMap<String, Outputs>>,
}

pub(super) fn path(folder: &Path, module: &Module) -> PathBuf {
    folder.join(&module.name).join("plan.tfplan")
}

fn notes_path(folder: &Path, module: &Module) -> PathBuf {
    path(folder, module).with_file_name("tfo-plan.json")
}

impl Notes {
    pub(super) fn write(
        folder: &Path,
        inventory: &Inventory,
        index: usize,
        options: Vec<String>,
        changes: Option<Changes>,
    ) -> Result<()> {
        let module = &inventory.modules[index];
        let after = inventory
            .names(inventory.graph.before(index))
            .into_iter()
            .map(str::to_owned)
            .collect();
        let code = &module.code;
        let used =
            (!code.awaits_downloads && code.unreadable.is_empty()).then(|| code.used.clone());
        let notes = serde_json::json!(Self {
            version: Some(1),
            options,
            changes,
            after,
            code: Some(code.digest.clone()),
            used
        });
        files::write_unshared(&notes_path(folder, module), format!("{notes}\n").as_bytes())
    }

    pub(super) fn read(folder: &Path, module: &Module) -> Result<Self> {
        let path = notes_path(folder, module);
        // With many changes it is larger than any config.
        let notes: Self = match std::fs::read(&path) {
            Ok(bytes) => parse::json(&String::from_utf8_lossy(&bytes), path.display())?,
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Self::default(),
            Err(error) => {
                return Err(Error::invalid(
                    format!("can't read {}: {}", path.display(), files::cause(&error)),
                    "check its permissions",
                ));
            }
        };
        check_version(notes.version, &path).map(|()| notes)
    }
}

pub(super) fn remove(folder: &Path, module: &Module) -> Result<()> {
    files::remove(&path(folder, module))
        .and(files::remove(&notes_path(folder, module)))
        .map(drop)
}

/// Readies `folder` for one run's plans. Every earlier plan goes, so that none is applied unseen.
pub(super) fn start(folder: &Path, inventory: &Inventory, destroy: bool) -> Result<()> {
    files::create_folder(folder)?;
    inventory
        .modules
        .iter()
        .try_for_each(|module| remove(folder, module))?;
    match destroy {
        true => files::write_unshared(&folder.join(DESTROY_MARK), b"1\n"),
        false => files::remove(&folder.join(DESTROY_MARK)).map(drop),
    }
}

/// Gives `selected` the order in which they were planned.
pub(super) fn restore_order(
    folder: &Path,
    inventory: &mut Inventory,
    selected: &BTreeSet<usize>,
    destroys: bool,
) -> Result<()> {
    for &index in selected {
        let module = &inventory.modules[index];
        let notes = Notes::read(folder, module)?;
        if !destroys && Options::parse(&notes.options).is_on("destroy") {
            let cause = format!(
                "the plan of {} destroys, and {} has no {DESTROY_MARK} file to say so",
                module.name,
                folder.display()
            );
            return Err(Error::invalid(cause, "copy that file along with the plans"));
        }
        let earlier: Vec<_> = notes
            .after
            .iter()
            .filter_map(|name| inventory.find(name))
            .collect();
        earlier
            .into_iter()
            .for_each(|earlier| inventory.add_edge(index, earlier));
    }
    Ok(())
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

/// Those of `selected` that have a plan in `folder`, or waited for one.
pub(super) fn select(
    folder: &Path,
    inventory: &Inventory,
    selected: &BTreeSet<usize>,
) -> Result<BTreeSet<usize>> {
    let (planned, rest): (BTreeSet<usize>, BTreeSet<usize>) =
        selected.iter().partition(|&&index| {
            [path, notes_path]
                .iter()
                .any(|file| file(folder, &inventory.modules[index]).is_file())
        });
    if planned.is_empty() {
        return Err(Error::invalid(
            format!("{} has no plan for these modules", folder.display()),
            "make them with `tfo plan --out-dir`",
        ));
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
