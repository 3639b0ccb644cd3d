//! One module's turn: the token, `init` if it is needed, and the command.

use std::ffi::{OsStr, OsString};
use std::process::Command;

use hallpass_core::Result;
use hallpass_core::internal::parse;
use serde_json::Value;

use super::console::Pane;
use super::launcher::{Launcher, Pass};
use super::outcome::{Outcome, Verdict};
use super::session::Session;
use super::turns::Turn;
use super::{plan_dir, recovery};
use crate::repo::{Inventory, Module};
use crate::request::{Task, Work};
use crate::terraform::{Finished, Stream};
use crate::vars;

/// The commands that take variables.
const WITH_VARIABLES: [&str; 6] = ["plan", "apply", "destroy", "import", "refresh", "console"];

pub(super) struct Step<'a> {
    pub(super) session: &'a Session<'a>,
    pub(super) task: &'a Task,
    pub(super) inventory: &'a Inventory,
    pub(super) module: &'a Module,
    pub(super) pane: &'a Pane<'a>,
    pub(super) launcher: Launcher<'a>,
}

impl<'a> Step<'a> {
    pub(super) fn new(
        session: &'a Session<'a>,
        inventory: &'a Inventory,
        index: usize,
        pane: &'a Pane<'a>,
    ) -> Self {
        let module = &inventory.modules[index];
        Self {
            session,
            task: session.task,
            inventory,
            module,
            pane,
            launcher: Launcher::new(session, module),
        }
    }

    pub(super) fn run(&self, turn: Turn<'_>) -> Result<Outcome> {
        let is_init = match self.task.work {
            Work::Init => return self.init(&self.task.args, true),
            Work::Run => self
                .task
                .verb_at
                .is_some_and(|at| self.task.args[at] == "init"),
            _ => false,
        };
        let initialises = !is_init && self.launcher.needs_init();
        if initialises && let Some(failure) = self.init_quietly()? {
            return Ok(failure);
        }
        drop(turn);
        if self.task.changes_state {
            self.launcher.claim_state(self.inventory)?;
        }
        let outcome = self.work()?;
        if !outcome.failed_to_plan {
            return Ok(outcome);
        }
        // The stamp can't see everything, such as a deleted plugin.
        let says = |words| {
            outcome
                .problems
                .iter()
                .any(|problem| problem.mentions(words))
        };
        if !initialises && (says("terraform init") || says("tofu init")) {
            self.pane.say("running init, then trying again");
            self.pane.dismiss_doubts();
            return self.init_quietly()?.map_or_else(|| self.work(), Ok);
        }
        // The first to read a state that doesn't exist makes it, under its lock, and two may try at once.
        if self.task.jobs > 1 && says(".tflock") && !says("Error acquiring the state lock") {
            self.pane.dismiss_doubts();
            return self.work();
        }
        Ok(outcome)
    }

    fn work(&self) -> Result<Outcome> {
        match &self.task.work {
            Work::Plan {
                out_dir: Some(folder),
            } => self.save_plan(&plan_dir::path(folder, self.module)),
            Work::Plan { out_dir: None } => self.plan_for_review(&[]),
            Work::Drift => self.plan_for_review(&["-refresh-only", "-lock=false"]),
            Work::Change if self.task.asks => self.plan_ask_apply(),
            Work::Change => self.simply(self.task.name, &["-input=false", "-auto-approve"]),
            Work::ApplySaved { folder } => self.apply_saved(folder),
            Work::Output { as_json: true } => self.outputs(),
            Work::Output { as_json: false } => self.simply("output", &[]),
            Work::Check => self.simply("validate", &[]),
            Work::Init | Work::Run => self.run_as_typed(),
        }
    }

    pub(super) fn execute(&self, command: &mut Command) -> Result<Finished> {
        let may_wait = self.task.follows_outputs() && !self.module.upstream.is_empty();
        self.session.terraform.run(command, &|stream, line| {
            recovery::set_apart(self.module, line);
            match may_wait && (stream == Stream::Err || line.contains("Planning failed.")) {
                true => self.pane.doubt(line),
                false => self.pane.print(stream, line),
            }
        })
    }

    /// What the module's config adds to `verb`.
    pub(super) fn configured(&self, verb: &str) -> Result<Vec<OsString>> {
        match verb {
            "init" => Ok(self
                .launcher
                .backend_options()
                .into_iter()
                .map(OsString::from)
                .collect()),
            // That is a saved plan, which has its own.
            "apply" if self.task.options.has_operand => Ok(Vec::new()),
            _ if WITH_VARIABLES.contains(&verb) => self.launcher.var_files(&self.module.variables),
            _ => Ok(Vec::new()),
        }
    }

    fn simply(&self, verb: &str, options: &[&str]) -> Result<Outcome> {
        let mut command = self.launcher.command(Pass::Declared)?;
        command
            .arg(verb)
            .args(self.session.no_color)
            .args(options)
            .args(self.configured(verb)?)
            .args(&self.task.args);
        Ok(self.judge(self.execute(&mut command)?))
    }

    fn run_as_typed(&self) -> Result<Outcome> {
        let (args, mut command) = (&self.task.args, self.launcher.command(Pass::Declared)?);
        let (head, rest) = args.split_at(self.task.verb_at.map_or(0, |at| at + 1));
        let verb = head.last().map_or("", String::as_str);
        command.args(head).args(self.configured(verb)?).args(rest);
        // These refuse to run, or to choose, under `TF_WORKSPACE`.
        if self.module.owns_workspace
            && (verb == "init"
                || verb == "workspace" && rest.first().is_some_and(|what| what != "show"))
        {
            command.env_remove(vars::WORKSPACE);
        }
        let finished = self.execute(&mut command)?;
        // Pushing such a copy back would damage the state.
        Ok(
            match finished.masked && args.starts_with(&["state".into(), "pull".into()]) {
                true => Outcome::because(
                    Verdict::Failed,
                    "this copy of the state has secrets masked, so it is not a backup",
                ),
                false => self.judge(finished),
            },
        )
    }

    fn outputs(&self) -> Result<Outcome> {
        let words: Vec<&OsStr> = ["output", "-json"]
            .into_iter()
            .chain(self.task.args.iter().map(String::as_str))
            .map(OsStr::new)
            .collect();
        let mut outputs = parse::json(&self.launcher.ask(&words)?, "the output of `output -json`")?;
        let mut pending = vec![&mut outputs];
        while let Some(value) = pending.pop() {
            match value {
                Value::String(text) => *text = self.session.terraform.redactor.redact(text),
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

    pub(super) fn judge(
        &self,
        Finished {
            code, transcript, ..
        }: Finished,
    ) -> Outcome {
        match code {
            Some(0) => Outcome {
                tally: transcript.closing_tally(),
                ..Outcome::new(Verdict::Done)
            }
            .with(transcript.changes()),
            _ if self.session.is_interrupted() => Outcome::new(Verdict::Interrupted),
            Some(code) => {
                let note = transcript
                    .problems
                    .first()
                    .map_or(format!("exit status {code}"), |problem| {
                        problem.summary.clone()
                    });
                Outcome {
                    problems: transcript.problems,
                    ..Outcome::because(Verdict::Failed, note)
                }
            }
            None => Outcome::because(Verdict::Failed, "a signal ended Terraform"),
        }
    }

    fn init(&self, extra: &[String], shows_progress: bool) -> Result<Outcome> {
        let finished = self.launcher.init(extra, &|stream, line| {
            if shows_progress || stream == Stream::Err {
                self.pane.print(stream, line);
            }
        })?;
        let address = &self.module.address;
        if finished
            .transcript
            .problems
            .iter()
            .any(|problem| problem.mentions("Backend configuration changed"))
        {
            self.pane.say(format_args!("to use the new backend as it is, run `tfo init {address} -- -reconfigure`; to copy the state there, pass `-migrate-state -force-copy` instead"));
        } else if finished.code == Some(1)
            && self.module.code.backend.state.is_none()
            && !self.launcher.is_check()
        {
            self.pane.say(format_args!("its backend may be incomplete; run `tfo init {address} -- -backend-config=KEY=VALUE`, or set `backend_config` in tfo.toml"));
        }
        Ok(self.judge(finished))
    }

    /// The failure, if it failed.
    fn init_quietly(&self) -> Result<Option<Outcome>> {
        let outcome = self.init(&[], false)?;
        Ok((!outcome.verdict.is_success()).then_some(outcome))
    }
}
