//! Runs the task in one module: `init` if it is needed, and then the task's own work.
//!
//! This is the only file that matches on the kind of [`Work`].

use std::ffi::{OsStr, OsString};
use std::process::Command;

use hallpass_core::Result;
use hallpass_core::internal::parse;
use serde_json::Value;

use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::step::ModuleRun;
use super::turns::InitTicket;
use super::{apply, plan_dir};
use crate::request::Work;
use crate::terraform::ReadOnly;
use crate::vars;

pub(super) fn run(step: &ModuleRun<'_>, turn: InitTicket<'_>) -> Result<Outcome> {
    let task = step.task;
    if task.command.is_init() {
        return work(step);
    }
    let initialises = step.launcher.needs_init();
    if initialises && let Some(failure) = step.init_quietly()? {
        return Ok(failure);
    }
    turn.wait_for_earlier();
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
    // `needs_init` relies on a file that `tfo` writes after each `init`. That can't detect
    // everything, such as a deleted plugin.
    if !initialises && (says("terraform init") || says("tofu init")) {
        step.pane.say("running init, then trying again");
        return step.init_quietly()?.map_or_else(|| work(step), Ok);
    }
    // Reading a gcs state that doesn't exist creates it, under its lock. Two modules may try at once.
    if task.jobs > 1 && says(".tflock") && !says("Error acquiring the state lock") {
        return work(step);
    }
    Ok(outcome)
}

fn work(step: &ModuleRun<'_>) -> Result<Outcome> {
    let (task, launcher) = (step.task, &step.launcher);
    let subject = launcher.subject();
    if task.is_read_only && !task.is_check {
        subject.warn_of_conflict();
    }
    match &task.work {
        Work::Plan => match &task.out_dir {
            Some(folder) => step.save_plan(&plan_dir::path(folder, step.module)),
            None => step.plan_for_review(&[]),
        },
        Work::Drift => step.plan_for_review(&["-refresh-only", "-lock=false"]),
        Work::OutputJson => outputs(step),
        Work::Read(verb) => run_command(step, launcher.command(verb, Pass::Declared)?),
        Work::Apply => apply::run(step),
        Work::Init if !task.is_verbatim => step.init(&task.command.args, true),
        Work::Init => init_as_typed(step),
        Work::Edit { can_remove } => {
            let permit = subject.permit_edit(*can_remove)?;
            run_command(step, launcher.change(permit, Pass::Declared)?)
        }
    }
}

/// `run -- init`. It uses the provider cache, unless `-chdir` sends it to another folder.
fn init_as_typed(step: &ModuleRun<'_>) -> Result<Outcome> {
    let (launcher, typed) = (&step.launcher, &step.task.command);
    let bare = || launcher.change(launcher.subject().permit_init()?, Pass::Declared);
    if typed.other_folder().is_some() {
        return run_command(step, bare()?);
    }
    let finished = launcher.run_with_provider_cache(
        &typed.args,
        &|| with_arguments(step, bare()?),
        &|stream, line| step.pane.print(stream, line),
    )?;
    Ok(step.judge(finished))
}

/// Adds the module's config and the typed arguments to `command`, which has its verb.
fn with_arguments(step: &ModuleRun<'_>, mut command: Command) -> Result<Command> {
    let typed = &step.task.command;
    let configured = if typed.is_init() {
        let options = step.launcher.backend_options();
        options.into_iter().map(OsString::from).collect()
    } else if typed.takes_variables() {
        step.configured_variables()?
    } else {
        Vec::new()
    };
    command
        .args(step.session.no_color.filter(|_| !step.task.is_verbatim))
        .args(configured)
        .args(&typed.args);
    if step.module.owns_workspace && typed.conflicts_with_workspace_variable() {
        command.env_remove(vars::WORKSPACE);
    }
    Ok(command)
}

fn run_command(step: &ModuleRun<'_>, command: Command) -> Result<Outcome> {
    let finished = step.execute(&mut with_arguments(step, command)?)?;
    // The printed state has secrets masked, so restoring it with `state push` would corrupt it.
    if finished.masked && step.task.command.prints_state() {
        return Ok(Outcome::because(
            Verdict::Failed,
            "this copy of the state has secrets masked, so it is not a backup",
        ));
    }
    Ok(step.judge(finished))
}

fn outputs(step: &ModuleRun<'_>) -> Result<Outcome> {
    let typed = step.task.command.args.iter().map(OsStr::new);
    let args: Vec<_> = [OsStr::new("-json")].into_iter().chain(typed).collect();
    let json = step.launcher.ask(&ReadOnly::output(), &args)?;
    let mut outputs = parse::json(&json, "the output of `output -json`")?;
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
