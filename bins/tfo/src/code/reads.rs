//! Finds the states that a root module reads, by evaluating every instance of every module in it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::instance::{Instance, Repetition};
use super::tree::Tree;
use super::{Backend, Folder, Outputs, StateLocation, read_blocks};
use crate::hcl::{Body, Expr, HOLE, Value};

/// One state that a `terraform_remote_state` or `tfe_outputs` block names.
pub(crate) struct Read {
    /// The block's [name](read_blocks::name).
    pub(crate) name: String,
    pub(crate) location: StateLocation,
    /// The outputs that the code uses.
    pub(crate) outputs: Outputs,
}

impl Read {
    pub(crate) fn is_tfe_outputs(&self) -> bool {
        !read_blocks::is_remote_state(&self.name)
    }
}

/// A `terraform_remote_state` block.
pub(crate) struct ReadBlock {
    pub(crate) folder: PathBuf,
    pub(crate) name: String,
    pub(crate) repeat: Repeat,
}

#[derive(Clone, Copy)]
pub(crate) enum Repeat {
    Once,
    Count,
    ForEach,
}

pub(super) fn blocks(tree: &Tree) -> Vec<ReadBlock> {
    let mut blocks = Vec::new();
    for folder in tree.parts.iter().map(|part| &part.folder) {
        for (name, body) in &folder.states {
            let repeat = match (body.get("count"), body.get("for_each")) {
                (Some(_), _) => Repeat::Count,
                (None, Some(_)) => Repeat::ForEach,
                (None, None) => Repeat::Once,
            };
            let (folder, name) = (folder.path.clone(), name.clone());
            blocks.push(ReadBlock {
                folder,
                name,
                repeat,
            });
        }
    }
    blocks.retain(|block| read_blocks::is_remote_state(&block.name));
    blocks
}

#[derive(Default)]
struct Search {
    states: BTreeMap<(String, StateLocation), Outputs>,
    /// Whether the backend picks HCP Terraform workspaces by tags. Each workspace can have
    /// variables that only the service knows. So a block whose `count` or `for_each` is empty with
    /// the default values may still exist in one of them.
    has_workspace_variables: bool,
}

pub(super) fn find(root: &Instance<'_>, backend: &Backend) -> Vec<Read> {
    let mut search = Search {
        has_workspace_variables: backend.other_workspaces.are_tagged(),
        ..Search::default()
    };
    let is_complete = root.visit_all(&|part| part.leads_to_states, &mut |instance| {
        search.visit(instance)
    });
    if !is_complete {
        for folder in root.evaluation.tree.parts.iter().map(|part| &part.folder) {
            for name in folder.states.keys() {
                search.note(folder, name, StateLocation::anywhere());
            }
        }
    }
    let read = |((name, location), outputs)| Read {
        name,
        location,
        outputs,
    };
    search.states.into_iter().map(read).collect()
}

impl Search {
    /// Records the states that one module instance reads. Returns false if the limit on evaluation
    /// work was reached.
    fn visit(&mut self, instance: &Instance<'_>) -> bool {
        let folder = instance.folder();
        for (name, block) in &folder.states {
            let usage = folder.usage.get(name).map_or(0, Outputs::weight);
            let mut repetitions = instance.repetitions(block);
            let is_constant = matches!(block.get("count"), Some(Expr::Literal(_)));
            if repetitions.is_empty() && self.has_workspace_variables && !is_constant {
                repetitions.push(instance.outer_scope());
            }
            for scope in repetitions {
                if !instance.evaluation.budget.spend(2048 + name.len() + usage) {
                    return false;
                }
                self.note(folder, name, location(&scope, name, block));
            }
        }
        true
    }

    fn note(&mut self, folder: &Folder, name: &str, location: StateLocation) {
        let outputs = self.states.entry((name.to_owned(), location)).or_default();
        folder
            .usage
            .get(name)
            .into_iter()
            .for_each(|used| outputs.add(used));
    }
}

fn location(scope: &Repetition<'_>, name: &str, block: &Body) -> StateLocation {
    let value = |key| {
        block
            .get(key)
            .map_or(Value::Null, |expr| scope.evaluate(expr))
    };
    let folder = scope.instance.evaluation.inputs.folder;
    if !read_blocks::is_remote_state(name) {
        let settings = [
            ("organization", value("organization")),
            ("workspaces", Value::map([("name", value("workspace"))])),
        ];
        return StateLocation::new("remote", &Value::map(settings), "default", folder);
    }
    let Some(kind) = value("backend")
        .to_pattern()
        .filter(|kind| !kind.contains(HOLE))
    else {
        return StateLocation::anywhere();
    };
    let workspace = value("workspace").to_pattern();
    StateLocation::new(
        &kind,
        &value("config"),
        workspace.as_deref().unwrap_or("default"),
        folder,
    )
}
