//! A plan that an earlier run saved, and the facts about it that need no Terraform process.

use std::path::PathBuf;

use hallpass_core::Result;

use super::plan_dir;
use super::plan_inputs::hash_file;
use super::plan_notes::PlanMetadata;
use crate::code::ValueSource;
use crate::decision::{Apply, Saved, StaleReasons};
use crate::repo::Module;
use crate::request::Task;
use crate::terraform::{Options, PlanFile};

pub(super) struct SavedPlan {
    /// The plan file. It may not exist, if the module was waiting for another when it was planned.
    pub(super) path: PathBuf,
    pub(super) notes: PlanMetadata,
    /// The options, such as `-target`, that it was made with.
    pub(super) options: Options,
    pub(super) facts: Saved,
    hash: Option<String>,
}

impl SavedPlan {
    /// The plan that `task` applies in `module`, from `--plan-dir` or named as an argument.
    pub(super) fn find(task: &Task, module: &Module) -> Result<Option<Self>> {
        let path = match (&task.plan_dir, task.command.plan_file()) {
            (Some(folder), _) => plan_dir::path(folder, module),
            (None, Some(file)) => module.folder.join(file),
            (None, None) => return Ok(None),
        };
        let is_resumable = task.plan_dir.is_some();
        let (notes, hash) = (PlanMetadata::read(&path)?, hash_file(&path));
        let mut file = PlanFile::open(&path);
        if file.is_none() && hash.is_some() && notes.code.is_none() {
            crate::warnings::warn(format_args!(
                "{} can't be read, so only Terraform checks that it is a plan for {}",
                path.display(),
                module.name
            ));
        }
        // Prefer the options in `tfo-plan.json`, since Terraform's plan file doesn't store
        // `-replace`.
        let options = match &file {
            Some(file) if notes.options.is_empty() => Options::parse(&file.options),
            _ => Options::parse(&notes.options),
        };
        let changed_code = match &mut file {
            Some(file) => file.changed_code(&module.folder, task.query.invocation.dialect),
            None => (notes.code.as_ref())
                .filter(|digest| **digest != module.code.digest)
                .map(|_| "its code".to_owned()),
        };
        let changed_input = || notes.inputs.as_ref()?.changed_file(module);
        let state = file.map(|file| file.state(&module.folder));
        let facts = Saved {
            path: path.display().to_string(),
            module: notes.module.clone(),
            state: state.or(notes.state.clone()),
            is_swapped: notes.module.is_some() && hash.is_some() && notes.plan != hash,
            ignored_option: task.command.options.ignored_beside(&options),
            is_applied: is_resumable
                && (hash.as_ref()).is_some_and(|hash| plan_dir::is_marked_applied(&path, hash)),
            is_resumable,
            doubts: StaleReasons {
                has_no_plan: is_resumable && hash.is_none(),
                changed_file: changed_code.or_else(changed_input).or_else(|| {
                    has_new_variables(task, module, &notes)
                        .then(|| "a `-var` or `-var-file`".to_owned())
                }),
                ..StaleReasons::default()
            },
            replanned: None,
        };
        Ok(Some(Self {
            path,
            notes,
            options,
            facts,
            hash,
        }))
    }

    pub(super) fn mark_applied(&self) {
        if let Some(hash) = self.hash.as_ref().filter(|_| self.facts.is_resumable) {
            plan_dir::mark_applied(&self.path, hash);
        }
    }
}

/// Whether `task` has a `-var` or `-var-file` that the plan may not have been made with, and that
/// sets a variable stored in the plan. Terraform can ignore such an option silently, so only a new
/// plan shows whether it matters.
fn has_new_variables(task: &Task, module: &Module, notes: &PlanMetadata) -> bool {
    let (code, options) = (&module.code, task.command.options.variables());
    let is_known = |option: &ValueSource| {
        (notes.inputs.as_ref()).is_some_and(|inputs| inputs.has_option(option))
    };
    let new = options.iter().filter(|option| !is_known(option));
    new.flat_map(|option| option.names(&module.folder))
        .any(|name| code.variables.contains_key(&name) && !code.is_ephemeral(&name))
}

/// The facts about an `apply` or a `destroy` before any plan has been made or read.
pub(super) fn apply_facts<'a>(task: &'a Task, saved: Option<&SavedPlan>) -> Apply<'a> {
    Apply {
        verb: &task.command.verb,
        destroys: saved.map_or(task.destroys, |saved| {
            task.destroys || saved.options.is_on("destroy")
        }),
        approval: task.approval,
        saved: saved.map(|saved| saved.facts.clone()),
        has_new_plan: false,
        contents: None,
    }
}
