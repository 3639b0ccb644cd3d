//! Goes through every instance of every module, for the states and files that it reads.

use std::collections::{BTreeMap, BTreeSet};

use super::files::{self, Watched};
use super::instance::{Instance, Round};
use super::{Folder, Outputs, Place};
use crate::hcl::{Body, HOLE, Value};

/// One state that a `terraform_remote_state` names.
pub(crate) struct Read {
    /// The block's name.
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) outputs: Outputs,
}

#[derive(Default)]
struct Search {
    states: BTreeMap<(String, Place), Outputs>,
    is_incomplete: bool,
}

pub(super) fn find(root: &Instance<'_>) -> (Vec<Read>, BTreeSet<Watched>) {
    let mut search = Search::default();
    search.visit(root);
    if search.is_incomplete {
        root.world.watched.borrow_mut().insert(Watched::Unknown);
        for folder in root.world.tree.parts.iter().map(|part| &part.folder) {
            folder
                .states
                .keys()
                .for_each(|name| search.note(folder, name, Place::anywhere()));
        }
    }
    let reads = search
        .states
        .into_iter()
        .map(|((name, place), outputs)| Read {
            name,
            place,
            outputs,
        });
    (reads.collect(), root.world.watched.take())
}

impl Search {
    fn visit(&mut self, instance: &Instance<'_>) {
        let (world, folder) = (instance.world, instance.folder());
        for (name, block) in &folder.states {
            for round in instance.rounds(block) {
                let usage = folder.usage.get(name).map_or(0, Outputs::weight);
                match world.budget.spend(2048 + name.len() + usage) {
                    true => self.note(folder, name, place(&round, block)),
                    false => self.is_incomplete = true,
                }
            }
        }
        if world.setting.finds_files {
            self.is_incomplete |= !find_files(instance);
        }
        for (name, call) in &folder.calls {
            let child = world
                .tree
                .child(instance.part, name)
                .map(|child| &world.tree.parts[child]);
            world.budget.spend(32);
            if child.is_some_and(|child| {
                child.leads_to_states || world.setting.finds_files && child.is_local
            }) {
                for round in instance.rounds(call) {
                    let visited = round
                        .child(name)
                        .and_then(|child| world.budget.descend(|| self.visit(&child)));
                    self.is_incomplete |= visited.is_none();
                }
            }
        }
    }

    fn note(&mut self, folder: &Folder, name: &str, place: Place) {
        let outputs = self.states.entry((name.to_owned(), place)).or_default();
        folder
            .usage
            .get(name)
            .into_iter()
            .for_each(|used| outputs.add(used));
    }
}

/// Says whether it got through them all.
fn find_files(instance: &Instance<'_>) -> bool {
    let (world, folder, no_block) = (instance.world, instance.folder(), Body::default());
    let blocks = folder.bodies().map(|block| (block, block.expressions()));
    for (block, exprs) in blocks.chain([(&no_block, folder.locals.values().collect())]) {
        world.budget.spend(64 * exprs.len());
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
            if !world.budget.spend(0) {
                return false;
            }
            // The whole binds the names of a `for`, and each call alone covers a branch that isn't taken.
            round.evaluate(expr);
            calls.iter().for_each(|call| {
                world.watch(
                    &call.name,
                    &files::path_arguments(call, |argument| round.evaluate(argument)),
                )
            });
        }
    }
    true
}

fn place(round: &Round<'_>, block: &Body) -> Place {
    let value = |key| {
        block
            .get(key)
            .map_or(Value::Null, |expr| round.evaluate(expr))
    };
    let Some(kind) = value("backend")
        .to_pattern()
        .filter(|kind| !kind.contains(HOLE))
    else {
        return Place::anywhere();
    };
    let workspace = value("workspace").to_pattern();
    Place::new(
        &kind,
        &value("config"),
        workspace.as_deref().unwrap_or("default"),
        round.instance.world.setting.folder,
    )
}
