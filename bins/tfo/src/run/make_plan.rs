//! A module's plan: made, described, saved, asked about and applied.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use hallpass_core::Result;

use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::plan_dir;
use super::report::Diff;
use super::step::Step;
use crate::terraform::Changes;

impl Step<'_> {
    /// `command` has its options. Its exit status 2 means changes.
    pub(super) fn plan_with(&self, command: &mut Command) -> Result<Outcome> {
        let finished = self.execute(command)?;
        let transcript = &finished.transcript;
        Ok(match finished.code {
            Some(0) => Outcome::new(Verdict::Unchanged).with(Some(Changes::default())),
            // Terraform 1.15 exits with 2 for any module that reads a state, and says "No changes".
            Some(2) if self.task.is_drift => match transcript.drift() {
                Some(none) if none == Changes::default() => {
                    Outcome::new(Verdict::Unchanged).with(Some(none))
                }
                drift => Outcome::new(Verdict::Changes).with(drift),
            },
            Some(2) => Outcome {
                tally: transcript.closing_tally(),
                ..Outcome::new(Verdict::Changes)
            }
            .with(transcript.changes()),
            _ => Outcome {
                failed_to_plan: true,
                ..self.judge(finished)
            },
        })
    }

    /// The start of every `plan`.
    pub(super) fn plan_options(&self, out: Option<&Path>) -> Result<Vec<OsString>> {
        let fixed = ["plan"]
            .into_iter()
            .chain(self.session.no_color)
            .chain(["-input=false", "-detailed-exitcode"]);
        let out = out.into_iter().flat_map(|out| ["-out".into(), out.into()]);
        Ok(fixed
            .map(OsString::from)
            .chain(out)
            .chain(self.configured_variables()?)
            .collect())
    }

    fn plan(&self, options: &[&str], out: Option<&Path>) -> Result<Outcome> {
        let mut command = self.launcher.command(Pass::Declared)?;
        let outcome = self.plan_with(
            command
                .args(self.plan_options(out)?)
                .args(options)
                .args(&self.task.command.args),
        )?;
        let typed_out = self.task.options.value("out").map(Path::new);
        match typed_out.or(out) {
            Some(plan) if outcome.verdict == Verdict::Changes => Ok(self.described(outcome, plan)),
            _ => Ok(outcome),
        }
    }

    /// Adds from the plan itself what its text didn't give, and what a report needs.
    pub(super) fn described(&self, mut outcome: Outcome, path: &Path) -> Outcome {
        let lacks_changes = outcome.changes.is_none() && !self.task.is_drift;
        if !lacks_changes && !self.session.shows_diffs {
            return outcome;
        }
        let described = self.launcher.read_plan(path).and_then(|plan| {
            if self.session.shows_diffs {
                let text =
                    self.launcher
                        .ask(&["show".as_ref(), "-no-color".as_ref(), path.as_ref()])?;
                outcome.diff = Some(Diff::new(
                    self.session.terraform.redactor.redact(&text),
                    &plan,
                    self.inventory,
                    self.module,
                ));
            }
            Ok(lacks_changes.then(|| plan.changes()))
        });
        match described {
            Ok(None) => outcome,
            Ok(changes) => outcome.with(changes),
            Err(error) => {
                self.pane.say(format_args!(
                    "warning: the plan can't be described: {}",
                    error.reason()
                ));
                outcome
            }
        }
    }

    pub(super) fn plan_for_review(&self, options: &[&str]) -> Result<Outcome> {
        let keeps_plan = self.session.shows_diffs && !self.module.code.backend.location.is_remote();
        self.plan(
            options,
            keeps_plan
                .then(|| self.session.scratch_path("plan.tfplan"))
                .transpose()?
                .as_deref(),
        )
    }

    pub(super) fn save_plan(&self, plan: &Path) -> Result<Outcome> {
        for variable in self.launcher.frozen_secrets()? {
            self.pane.say(format_args!(
                "warning: the saved plan will hold `{}` in clear text, and apply will use that old value; declare it with `ephemeral = true`",
                variable.name
            ));
        }
        let draft = plan_dir::prepare(plan)?;
        let outcome = self.plan(&[], Some(&draft));
        plan_dir::settle(
            &draft,
            plan,
            outcome
                .as_ref()
                .is_ok_and(|outcome| outcome.verdict.is_success()),
        )?;
        outcome
    }

    /// No lock is held while the person decides, and what they saw is what is applied.
    pub(super) fn plan_ask_apply(&self) -> Result<Outcome> {
        let (plan, is_destroy) = (
            self.session.scratch_path("plan.tfplan")?,
            self.task.name == "destroy",
        );
        let options: Vec<_> = self
            .task
            .for_asking
            .iter()
            .map(String::as_str)
            .chain(is_destroy.then_some("-destroy"))
            .collect();
        let frozen = || -> Result<Vec<String>> {
            Ok(self
                .launcher
                .frozen_secrets()?
                .iter()
                .map(|v| v.value.expose().to_owned())
                .collect())
        };
        let mut is_first_time = true;
        loop {
            let planned_with = frozen()?;
            let planned = self.plan(&options, Some(&plan))?;
            if planned.verdict != Verdict::Changes {
                return Ok(planned);
            }
            if let Some(refusal) = self.refusal() {
                return Ok(refusal);
            }
            // Only once, since a token that is always short would be renewed every time.
            if !std::mem::take(&mut is_first_time) || frozen()? == planned_with {
                let options = self
                    .task
                    .options
                    .for_saved_plan(self.module.code.has_ephemeral_variables());
                return self.apply(
                    self.launcher.own_command(Pass::Ephemeral)?,
                    &options,
                    &plan,
                    planned,
                );
            }
            self.pane
                .say("the token in that plan has run low; planning again");
        }
    }

    /// Asks the person. `None` is their yes.
    pub(super) fn refusal(&self) -> Option<Outcome> {
        let verb = if self.task.destroys {
            "Destroy"
        } else {
            "Apply"
        };
        let agrees = self.pane.confirm(verb, &self.session.terraform.interrupts);
        (!agrees).then(|| {
            Outcome::new(if self.session.is_interrupted() {
                Verdict::Interrupted
            } else {
                Verdict::Declined
            })
        })
    }

    /// `planned` has what is known of the plan, of which `apply` says little.
    pub(super) fn apply(
        &self,
        mut command: Command,
        options: &[String],
        plan: &Path,
        planned: Outcome,
    ) -> Result<Outcome> {
        // Only Terraform that knows of ephemeral variables takes any beside a plan.
        let variables = if self.module.code.has_ephemeral_variables() {
            self.configured_variables()?
        } else {
            Vec::new()
        };
        command
            .arg("apply")
            .args(self.session.no_color)
            .arg("-input=false")
            .args(variables)
            .args(options)
            .arg(plan);
        Ok(match self.judge(self.execute(&mut command)?) {
            applied if applied.verdict.is_success() => Outcome {
                diff: planned.diff,
                ..applied.with(planned.changes)
            },
            // The module's own state has moved on.
            refused if refused.note.as_deref() == Some("Saved plan is stale") => Outcome::because(
                Verdict::Stale,
                "its state has changed since its plan; plan it again",
            ),
            failed => failed,
        })
    }
}
