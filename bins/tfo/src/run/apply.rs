//! Every `apply` and `destroy` goes through here: gather the facts, call `decision::decide`, and do
//! what it says.
//!
//! The decision may ask for a plan, and Terraform may reject a saved one as out of date. Either
//! adds to the facts, and the decision is made again.

use std::path::{Path, PathBuf};
use std::process::Command;

use hallpass_core::Result;

use super::launcher::Pass;
use super::outcome::{Outcome, Verdict};
use super::remote_state;
use super::saved_plan::{SavedPlan, apply_facts};
use super::step::ModuleRun;
use crate::code::{Outputs, ValueSource};
use crate::decision::{
    self, Apply, Approval, Contents, Decision, Operation, Permit, PlanToApply, Replanned,
};
use crate::terraform::{Plan, ReadOnly};

/// Terraform's error when the state has been written since a plan was made.
const STALE_PLAN: &str = "Saved plan is stale";

/// A plan that this run has made.
struct NewPlan {
    path: PathBuf,
    outcome: Outcome,
    /// The tokens that are stored in the plan. They may come close to expiry while a person reviews
    /// it.
    secrets: Vec<String>,
}

/// One module's `apply`, with its saved plan and any new plan that was made for it.
struct Change<'a> {
    step: &'a ModuleRun<'a>,
    saved: Option<SavedPlan>,
    /// The saved plan as `show -json` gives it, once that has been needed.
    reviewed: Option<Plan>,
    new: Option<NewPlan>,
}

pub(super) fn run(step: &ModuleRun<'_>) -> Result<Outcome> {
    let mut change = Change {
        step,
        saved: SavedPlan::find(step.task, step.module)?,
        reviewed: None,
        new: None,
    };
    // Decide once without running Terraform, so that a refused change costs no Terraform process.
    if let Decision::Run(_) | Decision::Plan(_) = change.decide(false)? {
        change.check_outputs()?;
    }
    let mut may_renew_token = true;
    loop {
        let permit = match change.decide(true)? {
            Decision::Run(permit) => permit,
            Decision::Plan(why) => {
                if let Some(end) = change.plan(why)? {
                    return Ok(end);
                }
                continue;
            }
            Decision::AlreadyApplied => {
                return Ok(Outcome::because(Verdict::Done, "already applied"));
            }
            Decision::Stale(why) => {
                step.pane.say(&why);
                return Ok(Outcome::because(Verdict::Stale, why));
            }
        };
        let Some(plan) = permit.plan() else {
            return apply_without_plan(step, permit);
        };
        if let Some(refusal) = change.ask(plan)? {
            return Ok(refusal);
        }
        // Plan again at most once, since a token with a short lifetime would be renewed every time.
        if change.has_old_token()? && std::mem::take(&mut may_renew_token) {
            step.pane
                .say("the token in that plan has run low; planning again");
            change.new = None;
            continue;
        }
        let outcome = change.apply(permit, plan)?;
        match &mut change.saved {
            Some(saved) if outcome.verdict.is_success() => saved.mark_applied(),
            Some(saved) if outcome.verdict == Verdict::Stale && plan == PlanToApply::Saved => {
                saved.facts.doubts.has_state_moved = true;
                continue;
            }
            _ => {}
        }
        return Ok(outcome);
    }
}

fn apply_without_plan(step: &ModuleRun<'_>, permit: Permit) -> Result<Outcome> {
    let mut command = step.launcher.change(permit, Pass::Declared)?;
    if !step.task.is_verbatim {
        command
            .args(step.session.no_color)
            .args(["-input=false", "-auto-approve"]);
    }
    command
        .args(step.configured_variables()?)
        .args(&step.task.command.args);
    Ok(step.judge(step.execute(&mut command)?))
}

impl Change<'_> {
    /// Gathers the facts and decides. `may_read_plan` allows running `terraform show` on the plan,
    /// which is needed only when another module may share the state.
    fn decide(&mut self, may_read_plan: bool) -> Result<Decision> {
        let apply = Apply {
            has_new_plan: self.new.is_some(),
            ..apply_facts(self.step.task, self.saved.as_ref())
        };
        let mut facts = self.step.launcher.subject().facts(Operation::Apply(apply));
        if let Operation::Apply(apply) = &mut facts.operation
            && may_read_plan
            && !facts.sharers.is_empty()
        {
            apply.contents = self.contents()?;
        }
        decision::decide(&facts)
    }

    /// What the plan would delete, and which blocks are in the state. The saved plan is used if
    /// there is one, since a new plan replaces it only when its changes are a subset of the saved
    /// ones.
    fn contents(&mut self) -> Result<Option<Contents>> {
        let of = |plan: &Plan| Contents {
            losses: plan.losses(),
            blocks_in_state: plan.blocks_in_state(),
        };
        if self.saved.is_some() {
            return self.reviewed().map(|plan| Some(of(plan)));
        }
        let read = |new: &NewPlan| Ok(of(&self.step.launcher.read_plan(&new.path)?));
        self.new.as_ref().map(read).transpose()
    }

    /// The contents of the saved plan. They are empty if no plan was saved because the module was
    /// waiting for another.
    fn reviewed(&mut self) -> Result<&Plan> {
        let plan = match (self.reviewed.take(), &self.saved) {
            (Some(plan), _) => plan,
            (None, Some(saved)) if !saved.facts.doubts.has_no_plan => {
                self.step.launcher.read_plan(&saved.path)?
            }
            (None, _) => Plan::default(),
        };
        Ok(self.reviewed.insert(plan))
    }

    /// Terraform refuses a plan whose own state has changed, but not one whose inputs from other
    /// states have. So for `--plan-dir`, this reads those states again.
    fn check_outputs(&mut self) -> Result<()> {
        let step = self.step;
        let Some(saved) = self.saved.as_ref().filter(|saved| saved.facts.is_resumable) else {
            return Ok(());
        };
        let used = saved.notes.used.clone();
        let uses_none = (used.as_ref()).is_some_and(|used| used.values().all(Outputs::is_empty));
        if step.task.destroys || uses_none {
            return Ok(());
        }
        let changed = remote_state::changed_output(&step.launcher, self.reviewed()?, used.as_ref());
        if let Some(saved) = &mut self.saved {
            saved.facts.doubts.changed_output = match changed {
                Ok(output) => output.map(|output| format!("{output} has changed since its plan")),
                Err(error) => Some(format!(
                    "the states that it reads couldn't be checked ({})",
                    error.reason()
                )),
            };
        }
        Ok(())
    }

    /// Makes a new plan. Returns an outcome if the module is then finished, because planning failed
    /// or there are no changes to approve.
    fn plan(&mut self, why: Option<String>) -> Result<Option<Outcome>> {
        let step = self.step;
        if let Some(why) = why {
            let when = self.saved.as_ref().map_or("first", |_| "again");
            step.pane.say(format_args!("{why}; planning {when}"));
        }
        let secrets = self.secrets_stored_in_plan()?;
        let path = step.session.scratch_path("plan.tfplan")?;
        let mut command = step.plan_command()?;
        step.launcher.drop_inherited_options(&mut command);
        match self.saved {
            Some(_) => self.add_saved_options(&mut command)?,
            None => self.add_typed_options(&mut command)?,
        }
        let outcome = step.run_plan(command.arg("-out").arg(&path))?;
        let has_nothing_to_ask = self.saved.is_none()
            && step.task.approval == Approval::Ask
            && outcome.verdict == Verdict::Unchanged;
        if !outcome.verdict.is_success() || has_nothing_to_ask {
            return Ok(Some(outcome));
        }
        if self.saved.is_some() {
            let (new, reviewed) = (step.launcher.read_plan(&path)?, self.reviewed()?);
            let changes = new.changes();
            let changes_resources = !changes.resources.is_empty();
            let replanned = Replanned {
                is_empty: !changes_resources && changes.outputs.is_empty(),
                changes_resources,
                is_within_saved: new.is_within(reviewed),
                covers_saved: reviewed.is_within(&new)
                    && (!changes_resources || reviewed.provisioners() == new.provisioners()),
            };
            if let Some(saved) = &mut self.saved {
                saved.facts.replanned = Some(replanned);
            }
        }
        self.new = Some(NewPlan {
            path,
            outcome,
            secrets,
        });
        Ok(None)
    }

    /// Adds the options that `terraform apply` would have been given, in the same order.
    fn add_typed_options(&self, command: &mut Command) -> Result<()> {
        let typed = &self.step.task.command;
        command
            .args(typed.inherited.for_plan().words())
            .args(self.step.configured_variables()?)
            .args(typed.typed.for_plan().words())
            .args((typed.verb == "destroy").then_some("-destroy"));
        Ok(())
    }

    /// Adds the options and variables of the saved plan, but with current tokens and the current
    /// contents of var-files.
    fn add_saved_options(&mut self, command: &mut Command) -> Result<()> {
        self.reviewed()?;
        let (step, module) = (self.step, self.step.module);
        let (Some(saved), Some(reviewed)) = (&self.saved, &self.reviewed) else {
            return Ok(());
        };
        let (generated, inputs) = (step.launcher.generated()?, saved.notes.inputs.as_ref());
        // If a file has changed since the plan, values that come from the repository must be read
        // from there again. Reusing the saved plan's values would hide the change.
        let keeps_value = |name: &str| match inputs {
            _ if saved.facts.doubts.changed_file.is_none() => true,
            Some(inputs) => inputs.is_only_in_plan(name, module),
            None => !reviewed.has_default_value(name),
        };
        let given = step.task.command.options.variables();
        let given: Vec<_> = (given.iter())
            .flat_map(|option| option.names(&module.folder))
            .collect();
        let values = reviewed.variables().filter(|(name, _)| {
            module.code.variables.contains_key(*name)
                && !module.code.is_ephemeral(name)
                && generated.iter().all(|variable| variable.name != **name)
                && !given.contains(name)
                && keeps_value(name)
        });
        let mut sources = inputs.map_or(Vec::new(), |inputs| inputs.named_files(module));
        sources.push(ValueSource::Values(
            values
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
        ));
        let now = &step.task.command;
        command
            .args(now.inherited.operational(true).for_plan().words())
            .args(step.configured_variables()?)
            .args(saved.options.words())
            .args(step.launcher.var_files(&sources)?)
            .args(now.typed.operational(true).for_plan().words());
        Ok(())
    }

    fn secrets_stored_in_plan(&self) -> Result<Vec<String>> {
        let secrets = self.step.launcher.secrets_stored_in_plan()?;
        Ok(Vec::from_iter(
            secrets.iter().map(|each| each.value.expose().to_owned()),
        ))
    }

    /// Whether a token in the plan that a person was just asked about has been renewed since.
    fn has_old_token(&self) -> Result<bool> {
        match &self.new {
            Some(new) if self.saved.is_none() && self.step.task.approval == Approval::Ask => {
                Ok(self.secrets_stored_in_plan()? != new.secrets)
            }
            _ => Ok(false),
        }
    }

    fn path(&self, plan: PlanToApply) -> &Path {
        let path = match plan {
            PlanToApply::Saved => self.saved.as_ref().map(|saved| &saved.path),
            PlanToApply::New => self.new.as_ref().map(|new| &new.path),
        };
        path.map_or(Path::new(""), PathBuf::as_path)
    }

    /// Asks for approval, if the task requires that. Returns an outcome unless the person approves.
    /// No state lock is held while they decide.
    fn ask(&self, plan: PlanToApply) -> Result<Option<Outcome>> {
        let step = self.step;
        if step.task.approval != Approval::Ask {
            return Ok(None);
        }
        // Only a saved plan must be shown here, since a new one has just been printed.
        if plan == PlanToApply::Saved {
            let mut show = step
                .launcher
                .own_command(&ReadOnly::show(), Pass::Ephemeral)?;
            let shown = step.execute(show.args(step.session.no_color).arg(self.path(plan)))?;
            if shown.code != Some(0) {
                return Ok(Some(step.judge(shown)));
            }
        }
        let destroys = apply_facts(step.task, self.saved.as_ref()).destroys;
        let verb = if destroys { "Destroy" } else { "Apply" };
        if step.pane.confirm(verb, &step.session.terraform.interrupts) {
            return Ok(None);
        }
        Ok(Some(Outcome::new(match step.session.is_interrupted() {
            true => Verdict::Interrupted,
            false => Verdict::Declined,
        })))
    }

    fn apply(&mut self, permit: Permit, plan: PlanToApply) -> Result<Outcome> {
        let (step, path) = (self.step, self.path(plan).to_owned());
        if self.saved.is_some() && self.new.is_some() {
            step.pane
                .say("the new plan does nothing that the saved one didn't");
        }
        // Applying a plan file prints little about its changes, so take them from when the plan was
        // made.
        let planned = match (plan, &mut self.new, &self.saved) {
            (PlanToApply::New, Some(new), _) => {
                step.describe(std::mem::take(&mut new.outcome), &path)
            }
            (_, _, Some(saved)) if saved.facts.is_resumable || step.session.shows_diffs => {
                let changes = saved.notes.changes.clone();
                step.describe(Outcome::new(Verdict::Changes).with(changes), &path)
            }
            _ => Outcome::default(),
        };

        let mut command = step.launcher.change(permit, Pass::Ephemeral)?;
        step.launcher.drop_inherited_options(&mut command);
        command.args(step.session.no_color).arg("-input=false");
        // Only a Terraform version that supports ephemeral variables accepts variables together
        // with a plan file.
        let takes_variables = step.module.code.has_ephemeral_variables();
        if takes_variables {
            command.args(step.configured_variables()?);
        }
        let options = &step.task.command.options;
        // A new plan already reflects the planning options, and Terraform rejects some of them
        // together with a plan file. So it gets only the options that say how to run.
        command.args(match self.saved {
            Some(_) => options.words(),
            None => options.operational(takes_variables).words(),
        });
        Ok(match step.judge(step.execute(command.arg(&path))?) {
            applied if applied.verdict.is_success() => Outcome {
                diff: planned.diff,
                ..applied.with(planned.changes)
            },
            refused if refused.note.as_deref() == Some(STALE_PLAN) => Outcome::because(
                Verdict::Stale,
                "its state has changed since its plan; plan it again",
            ),
            failed => failed,
        })
    }
}
