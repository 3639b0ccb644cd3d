//! Runs one command across modules, in order and in parallel.

mod action;
mod console;
mod launcher;
mod outcome;
mod plans;
mod recovery;
mod safety;
mod schedule;
mod session;
mod step;
mod summary;

use std::collections::BTreeSet;

pub(crate) use action::Action;
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use outcome::exit_status;
use session::Session;
use summary::{Report, Summary};

use crate::args::Common;
use crate::repo::Estate;
use crate::terraform::{Stream, options};

pub(crate) fn run(
    cx: &Context,
    estate: &Estate,
    mut selected: BTreeSet<usize>,
    action: &Action,
    args: &Common,
) -> Result<u8> {
    let report = args.report.as_deref().map(Report::new).transpose()?;
    if let Action::Apply {
        plan_dir: Some(folder),
        ..
    } = action
    {
        selected = plans::select(folder, estate, selected)?;
    }
    safety::check(estate, &selected, action, args)?;
    let reverse = match action {
        Action::Plan {
            out_dir: Some(folder),
            ..
        } => {
            plans::start(folder, estate, options::destroys(&args.terraform_args))?;
            false
        }
        Action::Apply {
            plan_dir: Some(folder),
            ..
        } => plans::are_for_destroy(folder),
        _ => action.change(&args.terraform_args) == Some("destroy"),
    };
    let (mut graph, order) = estate.order(&selected, reverse)?;
    if matches!(action, Action::Init | Action::Output | Action::Check) {
        // These read no other module's state, so one's failure needn't stop another.
        graph = graph.around(&BTreeSet::new());
    }
    let session = Session::open(cx, estate, &selected, action, args)?;

    let rows = session.run_all(estate, &graph, &order, args);
    let verdicts: Vec<_> = rows.iter().map(|(_, outcome)| outcome.verdict).collect();
    let exit_status = exit_status(
        &verdicts,
        matches!(
            action,
            Action::Plan {
                detailed_exitcode: true,
                ..
            }
        ),
    );
    let summary = Summary {
        command: action.name(),
        rows,
        exit_status,
    };
    if summary.rows.is_empty() {
        cli::say("tfo: no module has changed");
    } else {
        // There, stdout is data for another program.
        let is_data = matches!(action, Action::Output | Action::Run);
        console::write(
            if is_data { Stream::Err } else { Stream::Out },
            &summary.table(),
        );
    }
    report.map_or(Ok(()), |report| report.write(&summary))?;
    Ok(exit_status)
}
