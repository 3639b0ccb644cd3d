//! A plan reads other modules' outputs as they are, and not as their plans would leave them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::outcome::{Outcome, Verdict};
use crate::code::Code;
use crate::repo::Inventory;
use crate::terraform::{Problem, Tally};

/// What an absent output, or one of another shape, makes Terraform say.
const ABSENT: [&str; 4] = [
    "Unsupported attribute",
    "Invalid index",
    "Invalid function argument",
    "Error in function call",
];
/// What a local state that doesn't exist yet does.
const NO_STATE: &str = "Unable to find remote state";

/// For each module whose plan has changes, the outputs that may be different once it is applied.
#[derive(Default)]
pub(super) struct Pending(HashMap<usize, BTreeSet<String>>);

impl Pending {
    /// Every module that `index` reads must have been judged.
    pub(super) fn judge(
        &mut self,
        inventory: &Inventory,
        index: usize,
        mut outcome: Outcome,
    ) -> Outcome {
        let module = &inventory.modules[index];
        let mut awaited = BTreeMap::<&str, BTreeSet<&str>>::new();
        for edge in &module.upstream {
            if let (Some(pending), Some(read)) = (self.0.get(&edge.owner), edge.read) {
                let used = pending
                    .iter()
                    .map(String::as_str)
                    .filter(|name| module.code.reads[read].outputs.contains(name));
                awaited
                    .entry(&inventory.modules[edge.owner].name)
                    .or_default()
                    .extend(used);
            }
        }
        if outcome
            .problems
            .iter()
            .all(|problem| problem.summary != NO_STATE)
        {
            awaited.retain(|_, outputs| !outputs.is_empty());
        }
        let names: BTreeSet<_> = awaited.values().flatten().copied().collect();
        let is_only_early = !outcome.problems.is_empty()
            && outcome
                .problems
                .iter()
                .all(|problem| is_explained(problem, &names, &module.code));
        let waits = !awaited.is_empty()
            && (outcome.verdict.is_success()
                || outcome.verdict == Verdict::Failed && is_only_early);
        if waits {
            outcome.verdict = Verdict::Waits;
            outcome.note = Some(note(&awaited));
            // What it shows will happen, and so may more.
            outcome.tally = Tally(
                outcome
                    .tally
                    .0
                    .map(|count| count.filter(|&count| count > 0)),
            );
        }
        if outcome.verdict.has_changes() {
            let changed = outcome.changes.as_ref().map(|changes| &changes.outputs);
            let uncertain = module
                .code
                .outputs
                .iter()
                .filter(|(_, output)| changed.is_none() || waits && output.follows_states);
            self.0.insert(
                index,
                uncertain
                    .map(|(name, _)| name)
                    .chain(changed.into_iter().flatten())
                    .cloned()
                    .collect(),
            );
        }
        outcome
    }
}

/// Whether the error comes of one of `outputs` being absent or old.
fn is_explained(problem: &Problem, outputs: &BTreeSet<&str>, code: &Code) -> bool {
    let said = |words: String| problem.detail.contains(&words);
    // Terraform names an absent attribute, and then the quoted code proves nothing.
    let names_another = problem.detail.contains("attribute named \"");
    let is_about = |name: &&str| match ABSENT.contains(&problem.summary.as_str()) {
        _ if said(format!("outputs.{name} is ")) => true,
        true if names_another => {
            said(format!("attribute named \"{name}\"")) || said(format!(".{name} is object"))
        }
        true => said(format!("\"{name}\"")) || said(format!(".{name} is ")),
        false => false,
    };
    // Terraform lists the values that went into the failure, each as `REFERENCE is VALUE`.
    let words: Vec<_> = problem.detail.split_whitespace().collect();
    let follows = words
        .array_windows()
        .any(|[reference, is]| *is == "is" && code.state_derived.lead(reference));
    problem.summary == NO_STATE || outputs.iter().any(is_about) || follows && !outputs.is_empty()
}

fn note(awaited: &BTreeMap<&str, BTreeSet<&str>>) -> String {
    let each = awaited.iter().map(|(module, outputs)| {
        match Vec::from_iter(outputs.iter().copied()).as_slice() {
            [] => format!("the state of {module}"),
            [first, second, rest @ ..] if rest.len() > 1 => format!(
                "{first}, {second} and {} more outputs of {module}",
                rest.len()
            ),
            few => format!("{} of {module}", few.join(", ")),
        }
    });
    format!(
        "it reads {}, which may change; plan it again after that is applied",
        each.collect::<Vec<_>>().join(" and ")
    )
}
