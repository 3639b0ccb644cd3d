//! One module's turn: the token, `init` if it is needed, and the command.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::PoisonError;

use hallpass_core::Result;
use hallpass_core::internal::files;

use super::console::Pane;
use super::launcher::{Launcher, Pass};
use super::outcome::{Outcome, Verdict};
use super::{Action, Session, plans};
use crate::repo::Module;
use crate::terraform::{self, Finished, Stamp, Stream, Tally, options};

pub(super) struct Step<'a> {
    session: &'a Session<'a>,
    module: &'a Module,
    pane: &'a Pane<'a>,
    launcher: Launcher<'a>,
}

impl<'a> Step<'a> {
    pub(super) fn new(session: &'a Session<'a>, module: &'a Module, pane: &'a Pane<'a>) -> Self {
        Self {
            session,
            module,
            pane,
            launcher: Launcher::new(session, module, pane),
        }
    }

    pub(super) fn run(&self) -> Result<Outcome> {
        let extra = self.session.terraform_args;
        if matches!(self.session.action, Action::Init) {
            return self.init(extra, true).map(|finished| self.judge(finished));
        }
        let is_init = matches!(self.session.action, Action::Run)
            && extra.first().is_some_and(|word| word == "init");
        let initialised = !is_init && self.stamp().needs_init();
        if initialised && let Some(failure) = self.init_quietly()? {
            return Ok(failure);
        }
        let attempt = || match self.session.action {
            Action::Plan {
                out_dir: Some(folder),
                ..
            } => self.save_plan(&plans::path(folder, self.module)),
            Action::Plan { .. } => self.plan(&[]),
            Action::Apply {
                auto_approve,
                plan_dir: Some(folder),
            } => self.apply_saved(&plans::path(folder, self.module), *auto_approve),
            Action::Apply {
                auto_approve: true, ..
            }
            | Action::Destroy { auto_approve: true } => self
                .launcher
                .terraform(
                    self.session.action.name(),
                    &["-input=false".into(), "-auto-approve".into()],
                    extra,
                    Pass::Declared,
                )
                .map(Ending::Ran),
            Action::Apply { .. } => self.plan_ask_apply("Apply", &[]),
            Action::Destroy { .. } => self.plan_ask_apply("Destroy", &["-destroy".into()]),
            Action::Output => self
                .launcher
                .terraform("output", &[], extra, Pass::Declared)
                .map(Ending::Ran),
            Action::Check => self
                .launcher
                .terraform("validate", &[], &[], Pass::Declared)
                .map(Ending::Ran),
            Action::Init | Action::Run => self
                .launcher
                .execute(self.launcher.command(Pass::Declared)?.args(extra))
                .map(Ending::Ran),
        };
        let mut ending = attempt()?;
        // The stamp can't see everything, such as a deleted plugin. A plan is safe to repeat.
        if !initialised
            && matches!(&ending, Ending::Planned(finished) if finished.code == Some(1) && finished.wants_init)
        {
            self.pane.say("running init, then trying again");
            if let Some(failure) = self.init_quietly()? {
                return Ok(failure);
            }
            ending = attempt()?;
        }
        Ok(match ending {
            Ending::Planned(Finished {
                code: Some(code @ (0 | 2)),
                tally,
                ..
            }) => {
                let verdict = if code == 0 {
                    Verdict::Unchanged
                } else {
                    Verdict::Changes
                };
                // A plan that changes only outputs has no counts.
                Outcome {
                    tally: tally.or(Some(Tally::default())),
                    ..Outcome::new(verdict)
                }
            }
            // Pushing such a copy back would damage the state.
            Ending::Ran(Finished { masked: true, .. })
                if extra.starts_with(&["state".into(), "pull".into()]) =>
            {
                Outcome::because(
                    Verdict::Failed,
                    "this copy of the state has secrets masked, so it is not a backup",
                )
            }
            Ending::Planned(finished) | Ending::Ran(finished) => self.judge(finished),
            Ending::Declined if self.interrupted() => Outcome::new(Verdict::Interrupted),
            Ending::Declined => Outcome::new(Verdict::Declined),
        })
    }

    fn interrupted(&self) -> bool {
        self.session.terraform.interrupts.raised()
    }

    fn judge(&self, finished: Finished) -> Outcome {
        match finished.code {
            Some(0) => Outcome {
                tally: finished.tally,
                ..Outcome::new(Verdict::Done)
            },
            _ if self.interrupted() => Outcome::new(Verdict::Interrupted),
            Some(code) => Outcome::because(
                Verdict::Failed,
                finished
                    .error
                    .unwrap_or_else(|| format!("exit status {code}")),
            ),
            None => Outcome::because(Verdict::Failed, "a signal ended Terraform"),
        }
    }

    fn stamp(&self) -> Stamp<'_> {
        Stamp::new(
            self.module,
            &self.session.terraform.program,
            &self.session.data_dir,
        )
    }

    /// The failure, if it failed. Its progress isn't shown.
    fn init_quietly(&self) -> Result<Option<Outcome>> {
        Ok(
            Some(self.judge(self.init(&[], false)?))
                .filter(|outcome| !outcome.verdict.is_success()),
        )
    }

    fn init(&self, extra: &[String], show: bool) -> Result<Finished> {
        // Parallel runs corrupt a shared plugin cache.
        let _one_at_a_time = self
            .session
            .init_lock
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let mut command = self.launcher.command(Pass::Declared)?;
        command
            .args(["init", "-input=false"])
            .args(self.session.no_color)
            .args(extra);
        command.args(matches!(self.session.action, Action::Check).then_some("-backend=false"));
        let finished = self.session.terraform.run(&mut command, &|stream, line| {
            if show || stream == Stream::Err {
                self.pane.print(stream, line);
            }
        })?;
        if finished.code == Some(0) {
            self.stamp().record();
        }
        Ok(finished)
    }

    fn plan(&self, options: &[OsString]) -> Result<Ending> {
        let options = [
            &["-input=false".into(), "-detailed-exitcode".into()],
            options,
        ]
        .concat();
        self.launcher
            .terraform(
                "plan",
                &options,
                self.session.terraform_args,
                Pass::Declared,
            )
            .map(Ending::Planned)
    }

    fn save_plan(&self, plan: &Path) -> Result<Ending> {
        for variable in self.launcher.frozen_secrets()? {
            self.pane.say(format_args!(
                "warning: the saved plan will hold `{}` in clear text, and apply will use that old value; declare it with `ephemeral = true`",
                variable.name
            ));
        }
        let draft = plans::prepare(plan)?;
        let ending = self.plan(&["-out".into(), draft.clone().into()]);
        plans::settle(
            &draft,
            plan,
            matches!(
                ending,
                Ok(Ending::Planned(Finished {
                    code: Some(0 | 2),
                    ..
                }))
            ),
        )?;
        ending
    }

    /// No lock is held while the person decides, and what they saw is what is applied.
    fn plan_ask_apply(&self, verb: &str, options: &[OsString]) -> Result<Ending> {
        let folder = terraform::private_folder()
            .map_err(|error| files::unwritable(&std::env::temp_dir(), &error))?;
        let plan = folder.path().join("plan.tfplan");
        let frozen = || -> Result<Vec<String>> {
            Ok(self
                .launcher
                .frozen_secrets()?
                .iter()
                .map(|v| v.value.expose().to_owned())
                .collect())
        };
        let mut first_time = true;
        loop {
            let planned_with = frozen()?;
            match self.plan(&[options, &["-out".into(), plan.clone().into()]].concat())? {
                Ending::Planned(Finished { code: Some(2), .. }) => {}
                other => return Ok(other),
            }
            if !self.confirm(verb) {
                return Ok(Ending::Declined);
            }
            // Only once, since a token that is always short would be renewed every time.
            if !std::mem::take(&mut first_time) || frozen()? == planned_with {
                return self.apply(plan);
            }
            self.pane
                .say("the token in that plan has run low; planning again");
        }
    }

    fn apply_saved(&self, plan: &Path, approved: bool) -> Result<Ending> {
        if approved {
            return self.apply(plan.to_owned());
        }
        match self.launcher.terraform(
            "show",
            &[],
            &[plan.to_string_lossy().into_owned()],
            Pass::Ephemeral,
        )? {
            Finished { code: Some(0), .. } if self.confirm("Apply") => self.apply(plan.to_owned()),
            Finished { code: Some(0), .. } => Ok(Ending::Declined),
            failed => Ok(Ending::Ran(failed)),
        }
    }

    fn confirm(&self, verb: &str) -> bool {
        self.pane.confirm(verb, &self.session.terraform.interrupts)
    }

    fn apply(&self, plan: PathBuf) -> Result<Ending> {
        let saved_earlier = matches!(
            self.session.action,
            Action::Apply {
                plan_dir: Some(_),
                ..
            }
        );
        let args = self.session.terraform_args;
        // Only Terraform that knows of ephemeral variables takes any beside a plan.
        let with_variables = self.module.variables.values().any(|&ephemeral| ephemeral);
        let args = if saved_earlier {
            args.to_vec()
        } else {
            options::for_saved_plan(args, with_variables)
        };
        let mut options = vec![OsString::from("-input=false")];
        options.extend(args.into_iter().map(OsString::from));
        options.push(plan.into());
        self.launcher
            .terraform("apply", &options, &[], Pass::Ephemeral)
            .map(Ending::Ran)
    }
}

enum Ending {
    /// A plan, whose exit status 2 means changes.
    Planned(Finished),
    Ran(Finished),
    Declined,
}
