//! Runs one task across modules, in order and in parallel. It knows nothing of the repository's layout.
//!
//! `guard` checks the run as a whole, `driver` schedules the modules, `work` runs the task in one
//! module, and `report` shows the results. A module's "turn" is the part of the run in which the
//! task runs in that module.

mod apply;
mod console;
mod diff;
mod driver;
mod facts;
mod guard;
mod identity;
mod initialise;
mod launcher;
mod make_plan;
mod outcome;
mod plan_dir;
mod plan_inputs;
mod plan_notes;
mod prepare;
mod recovery;
mod remote_state;
mod report;
mod saved_plan;
mod schedule;
mod session;
mod step;
mod turns;
mod waits;
mod work;

use std::collections::BTreeSet;

use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use report::{Reports, Summary};
use session::Session;

use crate::repo::Repository;
use crate::request::{Order, Task};
use crate::terraform::Stream;

pub(crate) fn run(cx: &Context, repo: &Repository, task: &Task) -> Result<u8> {
    let reports = Reports::new(task)?;
    let (mut inventory, mut selected) = task.query.answer(repo)?;
    if let Some(folder) = &task.plan_dir {
        selected.modules = plan_dir::select(folder, &inventory, &selected.modules)?;
    }
    if task.is_check {
        // Instances such as `app@dev` and `app@prod` share a folder, so check each folder only
        // once.
        let mut folders = BTreeSet::new();
        selected
            .modules
            .retain(|&index| folders.insert(&inventory.modules[index].folder));
    }
    guard::check(task, &inventory, &selected.modules)?;
    if let Some(folder) = &task.out_dir {
        plan_dir::start(
            folder,
            &inventory,
            task.destroys,
            selected.modules.is_empty(),
        )?;
    }
    let session = Session::open(
        cx,
        task,
        &repo.root,
        &inventory,
        &selected.modules,
        reports.are_wanted(),
    )?;
    prepare::learn(&session, repo, &mut inventory, &mut selected)?;
    guard::check_again(task, &inventory, &selected.modules)?;
    if let Some(folder) = &task.plan_dir {
        plan_dir::restore_order(folder, &mut inventory, &selected.modules, task.destroys)?;
    }

    guard::refuse_cycle(task, &inventory, &selected.modules)?;
    let (mut graph, order) = inventory.order(&selected.modules, task.order == Order::Reverse);
    if task.order == Order::Free {
        graph = graph.around(&BTreeSet::new());
    }
    guard::announce(task, &inventory, &selected, &order);
    let outcomes = driver::run_all(&session, &inventory, &graph, &order);
    let mask = reports.mask(&session, &inventory, &outcomes);
    let summary = Summary::new(task, outcomes);
    if summary.rows.is_empty() {
        cli::say("tfo: no module has changed");
    } else {
        console::write(
            if task.prints_data {
                Stream::Err
            } else {
                Stream::Out
            },
            &summary.table(),
        );
    }
    if task.prints_outputs {
        cli::print(summary.outputs())?;
    }
    let exit_status = summary.exit_status;
    reports.write(summary, &mask?)?;
    Ok(exit_status)
}
