//! One module's turn: `init` if it is needed, and then the task's work.
//!
//! This is the only file that matches on the kind of [`Work`].

use std::ffi::OsStr;

use hallpass_core::Result;
use hallpass_core::internal::parse;
use serde_json::Value;

use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::plan_dir;
use super::step::Step;
use super::turns::Turn;
use crate::request::Work;
use crate::vars;

pub(super) fn run(step: &Step<'_>, turn: Turn<'_>) -> Result<Outcome> {
    let task = step.task;
    if matches!(task.work, Work::Init) {
        return work(step);
    }
    let initialises = !task.command.is_init() && step.launcher.needs_init();
    if initialises && let Some(failure) = step.init_quietly()? {
        return Ok(failure);
    }
    drop(turn);
    if task.changes_state {
        step.launcher.claim_state(step.inventory)?;
    }
    let outcome = work(step)?;
    if !outcome.failed_to_plan {
        return Ok(outcome);
    }
    let says = |words| {
        outcome
            .problems
            .iter()
            .any(|problem| problem.mentions(words))
    };
    // The stamp that `init` leaves can't detect everything, such as a deleted plugin.
    if !initialises && (says("terraform init") || says("tofu init")) {
        step.pane.say("running init, then trying again");
        step.pane.dismiss_doubts();
        return step.init_quietly()?.map_or_else(|| work(step), Ok);
    }
    // Reading a gcs state that doesn't exist creates it, under its lock. Two modules may try at once.
    if task.jobs > 1 && says(".tflock") && !says("Error acquiring the state lock") {
        step.pane.dismiss_doubts();
        return work(step);
    }
    Ok(outcome)
}

fn work(step: &Step<'_>) -> Result<Outcome> {
    let task = step.task;
    match task.work {
        Work::Plan => match &task.out_dir {
            Some(folder) => step.save_plan(&plan_dir::path(folder, step.module)),
            None => step.plan_for_review(&[]),
        },
        Work::Drift => step.plan_for_review(&["-refresh-only", "-lock=false"]),
        Work::Change => match &task.plan_dir {
            Some(folder) => step.apply_saved(folder),
            None if task.asks => step.plan_ask_apply(),
            None => run_command(step, &["-input=false", "-auto-approve"]),
        },
        Work::Init => step.init(&task.command.args, true),
        Work::OutputJson => outputs(step),
        Work::Print => run_command(step, &[]),
        Work::Run => run_as_typed(step),
    }
}

fn run_command(step: &Step<'_>, options: &[&str]) -> Result<Outcome> {
    let mut command = step.launcher.command(Pass::Declared)?;
    command
        .args(step.task.command.head())
        .args(step.session.no_color)
        .args(options)
        .args(step.configured_options()?)
        .args(&step.task.command.args);
    Ok(step.judge(step.execute(&mut command)?))
}

fn run_as_typed(step: &Step<'_>) -> Result<Outcome> {
    let (typed, mut command) = (&step.task.command, step.launcher.command(Pass::Declared)?);
    command
        .args(typed.head())
        .args(step.configured_options()?)
        .args(&typed.args);
    if step.module.owns_workspace && typed.conflicts_with_workspace_variable() {
        command.env_remove(vars::WORKSPACE);
    }
    let finished = step.execute(&mut command)?;
    // Pushing such a copy back would damage the state.
    if finished.masked && typed.prints_state() {
        return Ok(Outcome::because(
            Verdict::Failed,
            "this copy of the state has secrets masked, so it is not a backup",
        ));
    }
    Ok(step.judge(finished))
}

fn outputs(step: &Step<'_>) -> Result<Outcome> {
    let words: Vec<&OsStr> = ["output", "-json"]
        .into_iter()
        .chain(step.task.command.args.iter().map(String::as_str))
        .map(OsStr::new)
        .collect();
    let mut outputs = parse::json(&step.launcher.ask(&words)?, "the output of `output -json`")?;
    let mut pending = vec![&mut outputs];
    while let Some(value) = pending.pop() {
        match value {
            Value::String(text) => *text = step.session.terraform.redactor.redact(text),
            Value::Array(items) => pending.extend(items),
            Value::Object(members) => pending.extend(members.values_mut()),
            _ => {}
        }
    }
    Ok(Outcome {
        outputs: Some(outputs),
        ..Outcome::new(Verdict::Done)
    })
}
