//! Makes a module's plan, describes it for the reports, and saves it.

use std::path::Path;
use std::process::Command;

use hallpass_core::Result;

use super::diff::Diff;
use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::plan_dir;
use super::step::ModuleRun;
use crate::terraform::{Changes, PlanFile, ReadOnly};

impl ModuleRun<'_> {
    /// Runs a [`Self::plan_command`], whose exit status 2 means changes.
    pub(super) fn run_plan(&self, command: &mut Command) -> Result<Outcome> {
        let finished = self.execute(command)?;
        let transcript = &finished.transcript;
        let outcome = match finished.code {
            Some(0) => Outcome::new(Verdict::Unchanged).with(Some(Changes::default())),
            // For a drift check, Terraform 1.15 exits with 2 for any module that reads a remote
            // state, even when it prints "No changes". So its output decides.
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
            _ => {
                return Ok(Outcome {
                    failed_to_plan: true,
                    ..self.judge(finished)
                });
            }
        };
        Ok(Outcome {
            removes_output_values: transcript.removes_output_values,
            failed_checks: transcript.failed_checks.clone(),
            ..outcome
        })
    }

    /// The start of every `plan`.
    pub(super) fn plan_command(&self) -> Result<Command> {
        let mut command = self.launcher.command(&ReadOnly::plan(), Pass::Declared)?;
        command
            .args(self.session.no_color)
            .args(["-input=false", "-detailed-exitcode"]);
        Ok(command)
    }

    /// Plans the module, and saves the plan in `out` if that is given. This `-out` is passed last
    /// so that it overrides any other, since that file is read afterwards.
    fn plan(&self, options: &[&str], out: Option<&Path>) -> Result<Outcome> {
        let mut command = self.plan_command()?;
        command
            .args(self.configured_variables()?)
            .args(options)
            .args(&self.task.command.args);
        if let Some(out) = out {
            command.arg("-out").arg(out);
        }
        let outcome = self.run_plan(&mut command)?;
        let Some(plan) = out.map(|out| self.module.folder.join(out)) else {
            return Ok(outcome);
        };
        let has_content = outcome.verdict == Verdict::Changes || !outcome.failed_checks.is_empty();
        let outcome = match has_content {
            true => self.describe(outcome, &plan),
            false => outcome,
        };
        Ok(Outcome {
            plan_file: outcome.verdict.is_success().then_some(plan),
            ..outcome
        })
    }

    /// Reads the plan file, to add the changes that couldn't be parsed from Terraform's output and
    /// the diff for a report.
    pub(super) fn describe(&self, mut outcome: Outcome, path: &Path) -> Outcome {
        if let Err(error) = self.add_from_plan(&mut outcome, path) {
            self.pane.say(format_args!(
                "warning: the plan can't be described: {}",
                error.reason()
            ));
        }
        outcome
    }

    fn add_from_plan(&self, outcome: &mut Outcome, path: &Path) -> Result<()> {
        let lacks_changes = outcome.changes.is_none() && !self.task.is_drift;
        if !lacks_changes && !self.session.shows_diffs {
            return Ok(());
        }
        let plan = self.launcher.read_plan(path)?;
        if lacks_changes {
            *outcome = std::mem::take(outcome).with(Some(plan.changes()));
        }
        if self.session.shows_diffs {
            let redact = |text: &str| self.session.terraform.redactor.redact(text);
            let text = match outcome.verdict {
                Verdict::Unchanged => String::new(),
                _ => (self.launcher)
                    .ask(&ReadOnly::show(), &["-no-color".as_ref(), path.as_ref()])?,
            };
            let previous = PlanFile::open(path).and_then(|mut file| file.previous_state());
            outcome.diff = Some(Diff::new(
                redact(&text),
                &plan,
                &previous.unwrap_or_default(),
            ));
            outcome.failed_checks = plan
                .failed_checks()
                .iter()
                .map(|each| redact(each))
                .collect();
        }
        Ok(())
    }

    /// A plan for `plan` or `drift`. It is kept in a file if a report or another module needs it.
    pub(super) fn plan_for_review(&self, options: &[&str]) -> Result<Outcome> {
        let index = self.inventory.find(&self.module.name);
        let mut edges = self
            .inventory
            .modules
            .iter()
            .flat_map(|module| &module.upstream);
        let is_read = self.task.follows_outputs() && edges.any(|edge| Some(edge.owner) == index);
        let keeps_plan =
            (self.session.shows_diffs || is_read) && !self.module.code.backend.location.is_remote();
        let out = match &self.task.out_file {
            Some(file) => Some(file.clone()),
            None if keeps_plan => Some(self.session.scratch_path("plan.tfplan")?),
            None => None,
        };
        self.plan(options, out.as_deref())
    }

    pub(super) fn save_plan(&self, plan: &Path) -> Result<Outcome> {
        for variable in self.launcher.secrets_stored_in_plan()? {
            self.pane.say(format_args!(
                "warning: the saved plan will hold `{}` in clear text, and apply will use that old value; declare it with `ephemeral = true`",
                variable.name
            ));
        }
        let draft = plan_dir::create_draft(plan)?;
        let outcome = self.plan(&[], Some(&draft));
        plan_dir::close_draft(
            &draft,
            plan,
            outcome
                .as_ref()
                .is_ok_and(|outcome| outcome.verdict.is_success()),
        )?;
        outcome.map(|outcome| Outcome {
            plan_file: outcome.verdict.is_success().then(|| plan.to_owned()),
            ..outcome
        })
    }
}
