//! `apply --plan-dir`. Terraform refuses a plan whose own state has moved on, but not one whose
//! upstream outputs have.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::plan_dir::{self, Notes};
use super::remote_state;
use super::step::Step;
use crate::code::{Outputs, ValueSource};
use crate::terraform::Plan;

impl Step<'_> {
    pub(super) fn apply_saved(&self, folder: &Path) -> Result<Outcome> {
        let (saved, notes) = (
            plan_dir::path(folder, self.module),
            Notes::read(folder, self.module)?,
        );
        let is_same_code = notes.code.as_ref() == Some(&self.module.code.digest);
        let Some((reviewed, why)) = self.doubt(&saved, notes.used.as_ref())? else {
            let planned = Outcome::new(Verdict::Changes).with(notes.changes);
            return self.show_and_apply(&saved, planned);
        };
        self.pane.say(format_args!("{why}; planning again"));
        let (fresh, planned) = self.plan_again(&reviewed, &notes.options)?;
        if !planned.verdict.is_success() {
            return Ok(planned);
        }
        if !self
            .launcher
            .read_plan(&fresh)?
            .is_within(&reviewed, is_same_code)
        {
            let note = format!(
                "{why}, and it would now do what nobody has reviewed; run `tfo plan {} --out-dir` again",
                self.module.address
            );
            self.pane.say(&note);
            return Ok(Outcome::because(Verdict::Stale, note));
        }
        self.pane
            .say("the new plan does nothing that the saved one didn't");
        self.show_and_apply(&fresh, planned)
    }

    /// If the saved plan can't be applied as it is: what was reviewed, and why not.
    fn doubt(
        &self,
        saved: &Path,
        used: Option<&BTreeMap<String, Outputs>>,
    ) -> Result<Option<(Plan, String)>> {
        if !saved.is_file() {
            return Ok(Some((
                Plan::default(),
                "it was waiting for another module, and has no plan".to_owned(),
            )));
        }
        if self.task.destroys || used.is_some_and(|used| used.values().all(Outputs::is_empty)) {
            return Ok(None);
        }
        let reviewed = self.launcher.read_plan(saved)?;
        let why = match remote_state::changed_output(&self.launcher, &reviewed, used) {
            Ok(changed) => changed.map(|output| format!("{output} has changed since its plan")),
            Err(error) => Some(format!(
                "the states that it reads couldn't be checked ({})",
                error.reason()
            )),
        };
        Ok(why.map(|why| (reviewed, why)))
    }

    /// With the options and the variables of the plan that was reviewed, but today's tokens.
    fn plan_again(&self, reviewed: &Plan, options: &[String]) -> Result<(PathBuf, Outcome)> {
        let (code, generated) = (&self.module.code, self.launcher.generated()?);
        let is_kept = |name: &String| {
            !code.is_ephemeral(name) && generated.iter().all(|variable| variable.name != *name)
        };
        let values = reviewed
            .variables()
            .filter(|(name, _)| is_kept(name))
            .map(|(name, value)| (name.clone(), value.clone()));
        let fresh = self.session.scratch_path("plan.tfplan")?;
        let mut command = self.launcher.own_command(Pass::Declared)?;
        command
            .args(self.plan_options(Some(&fresh))?)
            .args(options)
            .args(self.task.options.for_saved_plan(true));
        command.args(
            self.launcher
                .var_files(&[ValueSource::Values(values.collect())])?,
        );
        self.plan_with(&mut command).map(|planned| (fresh, planned))
    }

    fn show_and_apply(&self, plan: &Path, planned: Outcome) -> Result<Outcome> {
        if self.task.asks {
            let shown = self.execute(
                self.launcher
                    .own_command(Pass::Ephemeral)?
                    .arg("show")
                    .args(self.session.no_color)
                    .arg(plan),
            )?;
            if let Some(refusal) = if shown.code == Some(0) {
                self.refusal()
            } else {
                Some(self.judge(shown))
            } {
                return Ok(refusal);
            }
        }
        let planned = self.described(planned, plan);
        self.apply(
            self.launcher.command(Pass::Ephemeral)?,
            &self.task.command.args,
            plan,
            planned,
        )
    }
}
