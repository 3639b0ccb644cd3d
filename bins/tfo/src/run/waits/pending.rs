//! Tracks the outputs that this run's plans would change, and decides the result of each module
//! that reads them.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

use super::trial::{self, Substitute};
use crate::run::launcher::Launcher;
use crate::run::outcome::{Outcome, Verdict};
use crate::run::step::ModuleRun;
use crate::terraform::{Plan, PlannedOutput, Problem, Tally};

/// What one module's plan would do to its outputs.
struct PendingOutputs {
    /// The outputs that may be different once it is applied.
    names: BTreeSet<String>,
    /// The subset of `names` whose planned value can't be trusted, because this module is itself
    /// waiting for another or the changes in its plan aren't known.
    unsettled: BTreeSet<String>,
    /// Whether it removes an output, or a part of one.
    removes_values: bool,
    plan_file: Option<PathBuf>,
    plan: OnceCell<Option<Plan>>,
}

/// The pending outputs of each module whose plan has changes.
#[derive(Default)]
pub(in crate::run) struct Pending(HashMap<usize, PendingOutputs>);

/// For each module that is waited for, the outputs of it that the reader uses.
type Awaited<'a> = BTreeMap<usize, BTreeSet<&'a str>>;

impl Pending {
    /// Returns the module's final outcome, and records the outputs that its plan would change. This
    /// must first have been called for every module whose state it reads.
    pub(in crate::run) fn judge(
        &mut self,
        step: &ModuleRun<'_>,
        index: usize,
        outcome: Outcome,
    ) -> Outcome {
        let outcome = self.judge_reader(step, outcome);
        if outcome.verdict.has_changes() {
            self.0.insert(index, PendingOutputs::of(step, &outcome));
        }
        outcome
    }

    fn judge_reader(&self, step: &ModuleRun<'_>, mut outcome: Outcome) -> Outcome {
        let awaited = self.awaited(step, &outcome.problems);
        // An error that isn't about the code, such as a held lock, has nothing to do with outputs.
        let failed_in_code = outcome.verdict == Verdict::Failed
            && !outcome.problems.is_empty()
            && outcome.problems.iter().all(Problem::is_in_code);
        if awaited.is_empty() || !outcome.verdict.is_success() && !failed_in_code {
            return outcome;
        }
        if failed_in_code || awaited.keys().any(|owner| self.0[owner].removes_values) {
            let substitutes = self.substitutes(step, &awaited, &outcome.problems);
            match trial::remaining_error(step, &substitutes, &outcome.problems) {
                Ok(None) => {}
                Ok(Some(error)) if outcome.problems.contains(&error) => {
                    return outcome;
                }
                Ok(Some(error)) => {
                    let owners = step.inventory.names(awaited.keys()).join(" and ");
                    let why = format!("it would fail once {owners} is applied: {}", error.summary);
                    step.pane
                        .say(format_args!("{why}: {}", error.detail.trim()));
                    return Outcome {
                        time: outcome.time,
                        ..Outcome::because(Verdict::Failed, why)
                    };
                }
                Err(error) => {
                    step.pane.say(format_args!(
                        "it can't be tried with the planned outputs: {}",
                        error.reason()
                    ));
                    if failed_in_code {
                        return outcome;
                    }
                }
            }
        }
        step.pane
            .say("this plan waits for an output that another will change");
        outcome.verdict = Verdict::Waits;
        outcome.note = Some(note(step, &awaited));
        // The changes that the plan shows will happen, but there may be more once the other modules
        // are applied. So a count of zero becomes unknown.
        outcome.tally = Tally(outcome.tally.0.map(|count| count.filter(|&n| n > 0)));
        outcome
    }

    fn awaited(&self, step: &ModuleRun<'_>, problems: &[Problem]) -> Awaited<'_> {
        let mut awaited = Awaited::new();
        for edge in &step.module.upstream {
            let (Some(pending), Some(read)) = (self.0.get(&edge.owner), edge.read) else {
                continue;
            };
            let read = &step.module.code.reads[read];
            let names = pending.names.iter().map(String::as_str);
            let used: Vec<_> = names.filter(|name| read.outputs.contains(name)).collect();
            if !used.is_empty() || problems.iter().any(|each| each.lacks_state(&read.name)) {
                awaited.entry(edge.owner).or_default().extend(used);
            }
        }
        awaited
    }

    /// The planned outputs, by the name of the block that reads them.
    fn substitutes<'a>(
        &self,
        step: &ModuleRun<'a>,
        awaited: &Awaited<'_>,
        problems: &[Problem],
    ) -> BTreeMap<&'a str, Substitute> {
        let (reads, mut substitutes) = (&step.module.code.reads, BTreeMap::new());
        for edge in &step.module.upstream {
            let Some(read) = edge.read.filter(|_| awaited.contains_key(&edge.owner)) else {
                continue;
            };
            let name = reads[read].name.as_str();
            // A block with `count` or `for_each` may read several states, but it gets a single
            // substitute. That can only say which outputs will change, and not their new values.
            let is_exact = !edge.is_guess && reads.iter().filter(|r| r.name == name).count() == 1;
            let substitute: &mut Substitute = substitutes.entry(name).or_default();
            substitute.lacks_state = problems.iter().any(|each| each.lacks_state(name));
            let (pending, owner) = (&self.0[&edge.owner], &step.inventory.modules[edge.owner]);
            let launcher = Launcher::new(step.session, step.inventory, owner);
            for output in &pending.names {
                let planned = match owner.code.outputs.contains_key(output) {
                    true if is_exact => pending.planned(&launcher, output),
                    false if !edge.is_guess => PlannedOutput::Removed,
                    _ => PlannedOutput::Unknown,
                };
                substitute.outputs.insert(output.clone(), planned);
            }
        }
        substitutes
    }
}

impl PendingOutputs {
    fn of(step: &ModuleRun<'_>, outcome: &Outcome) -> Self {
        let declared = &step.module.code.outputs;
        let changed = outcome.changes.as_ref().map(|changes| &changes.outputs);
        let waits = outcome.verdict == Verdict::Waits;
        let unsettled: BTreeSet<_> = (declared.iter())
            .filter(|(_, output)| changed.is_none() || waits && output.follows_states)
            .map(|(name, _)| name.clone())
            .collect();
        let names = &unsettled | changed.unwrap_or(&BTreeSet::new());
        Self {
            removes_values: outcome.removes_output_values
                || names.iter().any(|name| !declared.contains_key(name)),
            names,
            unsettled,
            plan_file: outcome.plan_file.clone(),
            plan: OnceCell::new(),
        }
    }

    /// The planned value of `output`. `launcher` must be for the module that made the plan.
    fn planned(&self, launcher: &Launcher<'_>, output: &str) -> PlannedOutput {
        if self.unsettled.contains(output) {
            return PlannedOutput::Unknown;
        }
        let read = || launcher.read_plan(self.plan_file.as_ref()?).ok();
        let plan = self.plan.get_or_init(read).as_ref();
        plan.map_or(PlannedOutput::Unknown, |plan| plan.planned_output(output))
    }
}

fn note(step: &ModuleRun<'_>, awaited: &Awaited<'_>) -> String {
    let each = awaited.iter().map(|(&owner, outputs)| {
        let module = &step.inventory.modules[owner].name;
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
