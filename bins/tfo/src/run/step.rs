//! Runs Terraform commands in one module, and converts their results to an `Outcome`. Every kind of
//! work (plan, apply and so on) uses this.

use std::ffi::OsString;
use std::process::Command;

use hallpass_core::Result;

use super::console::ModuleOutput;
use super::launcher::Launcher;
use super::outcome::{Outcome, Verdict};
use super::recovery;
use super::session::Session;
use crate::repo::{Inventory, Module};
use crate::request::Task;
use crate::terraform::{Finished, Stream};

pub(super) struct ModuleRun<'a> {
    pub(super) session: &'a Session<'a>,
    pub(super) task: &'a Task,
    pub(super) inventory: &'a Inventory,
    pub(super) module: &'a Module,
    pub(super) pane: &'a ModuleOutput<'a>,
    pub(super) launcher: Launcher<'a>,
}

impl<'a> ModuleRun<'a> {
    pub(super) fn new(
        session: &'a Session<'a>,
        inventory: &'a Inventory,
        index: usize,
        pane: &'a ModuleOutput<'a>,
    ) -> Self {
        let module = &inventory.modules[index];
        Self {
            session,
            task: session.task,
            inventory,
            module,
            pane,
            launcher: Launcher::new(session, inventory, module),
        }
    }

    /// Runs `command`, and prints its output as the module's.
    pub(super) fn execute(&self, command: &mut Command) -> Result<Finished> {
        self.session.terraform.run(command, &|stream, line| {
            recovery::rename_errored_state(self.module, line);
            self.pane.print(stream, line);
        })
    }

    /// The variables that the module's config gives it.
    pub(super) fn configured_variables(&self) -> Result<Vec<OsString>> {
        self.launcher.var_files(&self.module.variables)
    }

    /// The outcome of a command for which any exit status but 0 is a failure.
    pub(super) fn judge(
        &self,
        Finished {
            code, transcript, ..
        }: Finished,
    ) -> Outcome {
        match code {
            Some(0) => Outcome {
                tally: transcript.closing_tally(),
                failed_checks: transcript.failed_checks.clone(),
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

    pub(super) fn init(&self, extra: &[String], shows_progress: bool) -> Result<Outcome> {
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
            self.pane.say(self.advice_on_new_backend());
        } else if finished.code == Some(1)
            && self.module.code.backend.state.is_none()
            && !self.launcher.is_check()
        {
            self.pane.say(format_args!("its backend may be incomplete; run `tfo init {address} -- -backend-config=KEY=VALUE`, or set `backend_config` in tfo.toml"));
        }
        Ok(self.judge(finished))
    }

    /// The advice for a module whose backend has changed. Migrating a state overwrites the
    /// destination, so the advice names both the old state and the new one.
    fn advice_on_new_backend(&self) -> String {
        let subject = self.launcher.subject();
        let new = self.module.code.backend.state.as_deref();
        let new = new.unwrap_or("the new backend");
        let keep = format!(
            "to use {new} as it is, run `tfo init {} -- -reconfigure`",
            self.module.address
        );
        let old = (subject.initialised_backend())
            .filter(|backend| subject.user_of(backend).is_none())
            .map(|backend| backend.state(&self.module.workspace, &self.module.folder));
        match old {
            Some(old) if old != new => format!(
                "{keep}; only if you mean to overwrite it with {old}, losing any resources that it lists, pass `-migrate-state -force-copy` instead"
            ),
            _ => keep,
        }
    }

    /// Runs `init`, showing only its errors. It returns an outcome if that failed.
    pub(super) fn init_quietly(&self) -> Result<Option<Outcome>> {
        let outcome = self.init(&[], false)?;
        Ok((!outcome.verdict.is_success()).then_some(outcome))
    }
}
