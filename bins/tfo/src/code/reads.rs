//! Goes through every instance of every module, for the states and files that it reads.

use std::collections::{BTreeMap, BTreeSet};

use super::files::{self, FileInput};
use super::instance::{Instance, Repetition};
use super::read_blocks;
use super::{Folder, Outputs, StateLocation};
use crate::hcl::{Body, HOLE, Value};

/// One state that a `terraform_remote_state` names.
pub(crate) struct Read {
    /// The block's name.
    pub(crate) name: String,
    pub(crate) location: StateLocation,
    pub(crate) outputs: Outputs,
}

#[derive(Default)]
struct Search {
    states: BTreeMap<(String, StateLocation), Outputs>,
    is_incomplete: bool,
}

pub(super) fn find(root: &Instance<'_>) -> (Vec<Read>, BTreeSet<FileInput>) {
    let mut search = Search::default();
    search.visit(root);
    if search.is_incomplete {
        root.evaluation
            .watched
            .borrow_mut()
            .insert(FileInput::Unknown);
        for folder in root.evaluation.tree.parts.iter().map(|part| &part.folder) {
            folder
                .states
                .keys()
                .for_each(|name| search.note(folder, name, StateLocation::anywhere()));
        }
    }
    let reads = search
        .states
        .into_iter()
        .map(|((name, location), outputs)| Read {
            name,
            location,
            outputs,
        });
    (reads.collect(), root.evaluation.watched.take())
}

impl Search {
    fn visit(&mut self, instance: &Instance<'_>) {
        let (evaluation, folder) = (instance.evaluation, instance.folder());
        for (name, block) in &folder.states {
            for round in instance.rounds(block) {
                let usage = folder.usage.get(name).map_or(0, Outputs::weight);
                match evaluation.budget.spend(2048 + name.len() + usage) {
                    true => self.note(folder, name, location(&round, name, block)),
                    false => self.is_incomplete = true,
                }
            }
        }
        if evaluation.inputs.finds_files {
            self.is_incomplete |= !find_files(instance);
        }
        for (name, call) in &folder.calls {
            let child = evaluation
                .tree
                .child(instance.part, name)
                .map(|child| &evaluation.tree.parts[child]);
            evaluation.budget.spend(32);
            if child.is_some_and(|child| {
                child.leads_to_states || evaluation.inputs.finds_files && child.is_local
            }) {
                for round in instance.rounds(call) {
                    let visited = round
                        .child(name)
                        .and_then(|child| evaluation.budget.descend(|| self.visit(&child)));
                    self.is_incomplete |= visited.is_none();
                }
            }
        }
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

/// Says whether it got through them all.
fn find_files(instance: &Instance<'_>) -> bool {
    let (evaluation, folder, no_block) = (instance.evaluation, instance.folder(), Body::default());
    let blocks = folder.bodies().map(|block| (block, block.expressions()));
    for (block, exprs) in blocks.chain([(&no_block, folder.locals.values().collect())]) {
        evaluation.budget.spend(64 * exprs.len());
        let reading: Vec<_> = exprs
            .into_iter()
            .map(|expr| (expr, files::calls_in(expr)))
            .filter(|(_, calls)| !calls.is_empty())
            .collect();
        if reading.is_empty() {
            continue;
        }
        // The files that decide on the rounds matter even when there are none.
        let mut rounds = instance.rounds(block);
        rounds.extend(rounds.is_empty().then(|| instance.once()));
        for (round, (expr, calls)) in rounds
            .iter()
            .flat_map(|round| reading.iter().map(move |reads| (round, reads)))
        {
            if !evaluation.budget.spend(0) {
                return false;
            }
            // The whole binds the names of a `for`, and each call alone covers a branch that isn't taken.
            round.evaluate(expr);
            calls.iter().for_each(|call| {
                evaluation.watch(
                    &call.name,
                    &files::path_arguments(call, |argument| round.evaluate(argument)),
                )
            });
        }
    }
    true
}

fn location(round: &Repetition<'_>, name: &str, block: &Body) -> StateLocation {
    let value = |key| {
        block
            .get(key)
            .map_or(Value::Null, |expr| round.evaluate(expr))
    };
    let folder = round.instance.evaluation.inputs.folder;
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
