//! `tfo-plan.json`: what `apply` needs to know about the saved plan beside it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::internal::{check_version, files, parse};
use hallpass_core::{Error, Result};
use serde::{Deserialize, Serialize};

use super::plan_inputs::{PlanInputs, hash_file};
use crate::code::Outputs;
use crate::repo::Inventory;
use crate::request::Task;
use crate::terraform::Changes;

pub(super) const PLAN_FILE: &str = "plan.tfplan";
pub(super) const NOTES_FILE: &str = "tfo-plan.json";

/// The contents of `tfo-plan.json`, which the code calls a plan's notes. A module that is waiting
/// for another may have notes and no plan. A plan from an earlier release of `tfo` lacks some of
/// these fields, or has no notes at all.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct PlanMetadata {
    version: Option<u64>,
    /// The name of the module that was planned.
    pub(super) module: Option<String>,
    /// Its state, unless that is a local file, whose path differs from one checkout to another.
    pub(super) state: Option<String>,
    /// The hash of the plan file.
    pub(super) plan: Option<String>,
    /// The options, such as `-target`, with which to plan again.
    pub(super) options: Vec<String>,
    pub(super) changes: Option<Changes>,
    /// The modules that it ran after. They are stored because the order can depend on variables
    /// that `apply` isn't given.
    pub(super) after: Vec<String>,
    /// The [`digest`](crate::code::Code::digest) of its code.
    pub(super) code: Option<String>,
    pub(super) inputs: Option<PlanInputs>,
    /// The outputs that its code used of each `terraform_remote_state`, if all the code was read.
    pub(super) used: Option<BTreeMap<String, Outputs>>,
}

/// Where the notes of `plan` are.
pub(super) fn notes_path(plan: &Path) -> PathBuf {
    plan.with_file_name(NOTES_FILE)
}

impl PlanMetadata {
    pub(super) fn write(
        plan: &Path,
        task: &Task,
        inventory: &Inventory,
        index: usize,
        changes: Option<Changes>,
        tracked: &BTreeSet<PathBuf>,
    ) -> Result<()> {
        let module = &inventory.modules[index];
        let (code, after) = (&module.code, inventory.names(inventory.graph.before(index)));
        let (state, _) =
            (code.backend).resolve(&module.data_folder(), &module.workspace, &module.folder);
        let is_fully_read = !code.awaits_downloads && code.unreadable.is_empty();
        let notes = serde_json::json!(Self {
            version: Some(1),
            module: Some(module.name.clone()),
            state: state.filter(|_| !code.backend.is_local),
            plan: hash_file(plan),
            options: task.command.options.shaping().words(),
            changes,
            after: after.into_iter().map(str::to_owned).collect(),
            code: Some(code.digest.clone()),
            inputs: Some(PlanInputs::of(module, &task.query.invocation, tracked)),
            used: is_fully_read.then(|| code.used.clone()),
        });
        files::write_unshared(&notes_path(plan), format!("{notes}\n").as_bytes())
    }

    /// The notes of `plan`, which are empty if it has none.
    pub(super) fn read(plan: &Path) -> Result<Self> {
        let path = notes_path(plan);
        // This has no size limit, since a plan with many changes has long notes.
        let notes: Self = match std::fs::read(&path) {
            _ if !plan.ends_with(PLAN_FILE) => Self::default(),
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
