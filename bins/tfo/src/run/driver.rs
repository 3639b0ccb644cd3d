//! Runs the modules on threads, and finalizes each one's result after those of its dependencies.
//!
//! Plans may finish in any order, but a module's result can depend on earlier modules. It is
//! `waits` if it reads an output that their plans would change, and it is skipped if one of them
//! failed. So a finished module is held back until their results are final. The code calls this
//! last step "judging" the module.

use std::collections::{BTreeSet, HashMap};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Instant;

use hallpass_core::{Error, Result};

use super::console::{Console, Layout, ModuleOutput};
use super::outcome::{Outcome, Verdict};
use super::plan_dir;
use super::plan_notes::PlanMetadata;
use super::schedule::Schedule;
use super::session::Session;
use super::step::ModuleRun;
use super::turns::{InitQueue, InitTicket};
use super::waits::Pending;
use super::{recovery, work};
use crate::repo::{Graph, Inventory, Module, git};
use crate::request::Order;

struct Driver<'a> {
    session: &'a Session<'a>,
    inventory: &'a Inventory,
    schedule: Schedule,
    /// The modules that have yet to start. `None` when each must wait for its dependencies, in
    /// which case `schedule` says which is next.
    queue: Option<std::slice::Iter<'a, usize>>,
    /// The modules whose dependencies all have a final result.
    due: BTreeSet<usize>,
    /// The modules that have finished, but whose result isn't final yet.
    ended: HashMap<usize, (Outcome, ModuleOutput<'a>)>,
    judged: HashMap<usize, Outcome>,
    pending: Pending,
    has_stopped: bool,
    /// The files that git tracks, once a saved plan has needed them.
    tracked: Option<BTreeSet<PathBuf>>,
}

pub(super) fn run_all<'a>(
    session: &Session<'_>,
    inventory: &'a Inventory,
    graph: &Graph,
    order: &[usize],
) -> Vec<(&'a Module, Outcome)> {
    let (task, turns) = (session.task, &InitQueue::default());
    // Two `init`s of one new state would both try to create it, and one would find it locked.
    let shares_a_state = || {
        !inventory
            .clashes(&order.iter().copied().collect())
            .is_empty()
    };
    let jobs = if task.name == "init" && shares_a_state() {
        1
    } else {
        task.jobs.min(order.len())
    };
    let layout = match task.changes_state {
        _ if jobs <= 1 => Layout::Live,
        true => Layout::Prefixed,
        false => Layout::Grouped,
    };
    let console = Console::new(layout, order.len());
    let mut driver = Driver {
        session,
        inventory,
        schedule: Schedule::new(graph, order),
        queue: (task.order == Order::Overlapping).then(|| order.iter()),
        due: BTreeSet::new(),
        ended: HashMap::new(),
        judged: HashMap::new(),
        pending: Pending::default(),
        has_stopped: false,
        tracked: None,
    };
    std::thread::scope(|threads| {
        let (sender, ended) = mpsc::channel();
        let (mut started, mut running) = (0, 0);
        loop {
            while running < jobs
                && let Some(index) = driver.next()
            {
                let (sender, pane) = (sender.clone(), console.open(&inventory.modules[index].name));
                threads.spawn(move || {
                    sender
                        .send((
                            index,
                            run_one(
                                ModuleRun::new(session, inventory, index, &pane),
                                turns.take(started),
                            ),
                            pane,
                        ))
                        .is_ok()
                });
                (started, running) = (started + 1, running + 1);
            }
            let Some((index, outcome, pane)) = (running > 0).then(|| ended.recv().ok()).flatten()
            else {
                break;
            };
            running -= 1;
            driver.end(index, outcome, pane);
        }
    });
    order
        .iter()
        .map(|&index| (&inventory.modules[index], driver.outcome(index)))
        .collect()
}

fn run_one(step: ModuleRun<'_>, turn: InitTicket<'_>) -> Outcome {
    let started = Instant::now();
    // Even a panic must leave the other modules to finish and be counted.
    let result = catch_unwind(AssertUnwindSafe(|| work::run(&step, turn)));
    let outcome = or_failure(
        result.unwrap_or_else(|_| Err(Error::invalid("tfo itself failed", "report this as a bug"))),
        step.pane,
    );
    if step.task.changes_state
        && let Some(unsaved) = recovery::unsaved_state(step.module)
    {
        step.pane.say(unsaved);
    }
    Outcome {
        time: Some(started.elapsed()),
        ..outcome
    }
}

fn or_failure(result: Result<Outcome>, pane: &ModuleOutput<'_>) -> Outcome {
    result.unwrap_or_else(|error| {
        pane.say(&error);
        Outcome::because(Verdict::Failed, error)
    })
}

impl<'a> Driver<'a> {
    /// A module that can start now.
    fn next(&mut self) -> Option<usize> {
        match &mut self.queue {
            _ if self.has_stopped || self.session.is_interrupted() => None,
            Some(queue) => queue
                .copied()
                .find(|&index| self.schedule.blocker(index).is_none()),
            None => self
                .schedule
                .next()
                .inspect(|&index| self.due.extend([index])),
        }
    }

    fn end(&mut self, index: usize, outcome: Outcome, pane: ModuleOutput<'a>) {
        self.ended.insert(index, (outcome, pane));
        loop {
            if self.queue.is_some() {
                self.due.extend(std::iter::from_fn(|| self.schedule.next()));
            }
            let ready = self
                .ended
                .keys()
                .copied()
                .filter(|index| self.due.contains(index))
                .min();
            let Some((index, (outcome, pane))) =
                ready.and_then(|index| self.ended.remove_entry(&index))
            else {
                return;
            };
            let outcome = or_failure(self.judge(index, outcome, &pane), &pane);
            self.schedule.finish(index, outcome.verdict.is_success());
            self.has_stopped |= self.session.task.fail_fast && !outcome.verdict.is_success();
            self.judged.insert(index, outcome);
        }
    }

    fn judge(
        &mut self,
        index: usize,
        mut outcome: Outcome,
        pane: &ModuleOutput<'_>,
    ) -> Result<Outcome> {
        let task = self.session.task;
        let step = ModuleRun::new(self.session, self.inventory, index, pane);
        if task.follows_outputs() {
            outcome = self.pending.judge(&step, index, outcome);
        }
        if let Some(folder) = &task.out_dir {
            let plan = plan_dir::path(folder, step.module);
            let tracked = (self.tracked).get_or_insert_with(|| git::tracked(&step.module.folder));
            let changes = outcome.changes.clone();
            match outcome.verdict.is_success() {
                true => PlanMetadata::write(&plan, task, self.inventory, index, changes, tracked)?,
                false => plan_dir::remove(&plan)?,
            }
        }
        Ok(outcome)
    }

    /// The module's final outcome. A module whose dependency failed is reported as skipped even if
    /// it had already started, so that the results don't depend on `--jobs`.
    fn outcome(&mut self, index: usize) -> Outcome {
        if let Some((_, pane)) = self.ended.remove(&index) {
            pane.discard();
            if let Some(folder) = &self.session.task.out_dir
                && let Err(error) =
                    plan_dir::remove(&plan_dir::path(folder, &self.inventory.modules[index]))
            {
                return Outcome::because(Verdict::Failed, error);
            }
        }
        self.judged
            .remove(&index)
            .unwrap_or_else(|| match self.schedule.blocker(index) {
                Some(blocker) => Outcome::because(
                    Verdict::Skipped,
                    format!("it runs after {}", self.inventory.modules[blocker].name),
                ),
                None => Outcome::new(Verdict::Skipped),
            })
    }
}
