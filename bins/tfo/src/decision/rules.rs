//! The decision whether a command may change a state, and the permit that proves it was made.

use hallpass_core::{Error, Result};

use super::facts::{Apply, Approval, Facts, Init, Operation, Saved, Sharer, Sharing, StaleReasons};

/// The right to start one Terraform command that can change a state.
#[derive(Debug)]
pub(crate) struct Permit {
    words: Vec<String>,
    plan: Option<PlanToApply>,
}

impl Permit {
    /// The start of the command: Terraform's global options, and the verb.
    pub(crate) fn into_words(self) -> Vec<String> {
        self.words
    }

    pub(crate) fn plan(&self) -> Option<PlanToApply> {
        self.plan
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PlanToApply {
    Saved,
    /// The plan that this run made.
    New,
}

#[derive(Debug)]
pub(crate) enum Decision {
    Run(Permit),
    /// The caller must make a plan and then ask again. The text gives the reason. There is none
    /// when the plan is only needed to ask for approval.
    Plan(Option<String>),
    AlreadyApplied,
    /// The saved plan is no longer what the module would do.
    Stale(String),
}

/// Decides what happens to a change. An error is a refusal.
pub(crate) fn decide(facts: &Facts<'_>) -> Result<Decision> {
    if let Some(redirect) = &facts.redirect {
        return Err(Error::invalid(
            format!(
                "`{}` would take {} to {}",
                redirect.argument, facts.module, redirect.target
            ),
            "name the module whose state is meant",
        ));
    }
    match &facts.operation {
        Operation::Init(init) => decide_init(facts, init),
        Operation::Apply(apply) => {
            check_backend(facts)?;
            decide_apply(facts, apply)
        }
        Operation::Edit { verb, can_remove } => {
            check_backend(facts)?;
            // A module whose state file is only a copy of another's may run `state rm`, since that
            // is how the duplicate entries are removed.
            match same_state(facts).filter(|_| *can_remove) {
                Some(sharer) => Err(shared_state(facts, sharer)),
                None => Ok(permit(facts, verb, None)),
            }
        }
    }
}

/// The error for an attempt to destroy protected `modules`, or to plan their destruction.
pub(crate) fn protected(modules: &[&str]) -> Error {
    Error::invalid(
        format!("`protect` is set for {}", modules.join(", ")),
        "name only the other modules, or take `protect` out of tfo.toml",
    )
}

fn permit(facts: &Facts<'_>, verb: &str, plan: Option<PlanToApply>) -> Decision {
    let mut words = facts.global_options.to_vec();
    words.push(verb.to_owned());
    Decision::Run(Permit { words, plan })
}

/// Refuses the change if the backend that `init` recorded conflicts with the code and the config.
/// Terraform would use the recorded one.
fn check_backend(facts: &Facts<'_>) -> Result<()> {
    match &facts.conflict {
        Some(conflict) => Err(conflict.error(facts.module, facts.address)),
        None => Ok(()),
    }
}

/// A module that is known to resolve to the same state.
fn same_state<'a>(facts: &'a Facts<'_>) -> Option<&'a Sharer<'a>> {
    let mut sharers = facts.sharers.iter();
    sharers.find(|sharer| matches!(sharer.sharing, Sharing::Selected | Sharing::Unselected))
}

fn state_name<'a>(facts: &'a Facts<'_>) -> &'a str {
    facts.state.as_deref().unwrap_or("its new backend")
}

fn shared_state(facts: &Facts<'_>, sharer: &Sharer<'_>) -> Error {
    let mut names = [facts.module, sharer.module];
    names.sort_unstable();
    crate::code::shared_state(&names, state_name(facts))
}

/// An `init` changes a state only when it copies one, which overwrites the destination.
fn decide_init(facts: &Facts<'_>, init: &Init<'_>) -> Result<Decision> {
    let Some(source) = &init.copies else {
        return Ok(permit(facts, "init", None));
    };
    let Facts {
        module, address, ..
    } = facts;
    let reconfigure =
        format!("run `tfo init {address} -- -reconfigure` with no option that migrates");
    if let Some(owner) = init.source_owner {
        return Err(Error::invalid(
            format!(
                "`init` would copy the state of {owner} to {module}, which could then destroy those resources"
            ),
            reconfigure,
        ));
    }
    let destination = state_name(facts);
    if let Some(sharer) = same_state(facts) {
        return Err(Error::invalid(
            format!(
                "`init` in {module} would overwrite the state of {}",
                sharer.module
            ),
            "give each its own prefix or workspace",
        ));
    }
    if !init.is_requested {
        return Err(Error::invalid(
            format!(
                "{module} needs `init`, and the options in TF_CLI_ARGS would have it overwrite {destination} with {source}"
            ),
            format!("{reconfigure}, or if that overwrite is meant, `tfo init {address}`"),
        ));
    }
    Ok(permit(facts, "init", None))
}

fn decide_apply(facts: &Facts<'_>, apply: &Apply<'_>) -> Result<Decision> {
    if let Some(unsaved) = &facts.unsaved_state {
        return Err(unsaved.clone());
    }
    if apply.destroys && facts.is_protected {
        return Err(protected(&[facts.module]));
    }
    let is_selected = |sharer: &&Sharer<'_>| matches!(sharer.sharing, Sharing::Selected);
    if let Some(sharer) = facts.sharers.iter().find(is_selected) {
        return Err(shared_state(facts, sharer));
    }
    if let Some(saved) = &apply.saved {
        check_origin(facts, saved)?;
        if saved.is_applied {
            return Ok(Decision::AlreadyApplied);
        }
    }
    for sharer in &facts.sharers {
        let Some(contents) = &apply.contents else {
            let why = format!("its state may hold resources of {}", sharer.module);
            return Ok(Decision::Plan(Some(why)));
        };
        let blocks = &contents.blocks_in_state;
        let is_theirs_too = match sharer.sharing {
            Sharing::Possible { theirs, ours } => {
                blocks.is_disjoint(ours) && !blocks.is_disjoint(theirs)
            }
            _ => true,
        };
        if let Some(loss) = contents.losses.first().filter(|_| is_theirs_too) {
            return Err(loss_in_shared_state(facts, sharer, loss));
        }
    }
    Ok(match (&apply.saved, apply.approval) {
        (Some(saved), _) => decide_saved(facts, saved),
        (None, Approval::Ask) if !apply.has_new_plan => Decision::Plan(None),
        // Terraform applies a plan file without asking. So the new plan is used only if approval
        // was given already or `tfo` will ask for it.
        (None, Approval::Ask | Approval::Given) if apply.has_new_plan => {
            permit(facts, "apply", Some(PlanToApply::New))
        }
        (None, _) => permit(facts, apply.verb, None),
    })
}

fn loss_in_shared_state(facts: &Facts<'_>, sharer: &Sharer<'_>, loss: &str) -> Error {
    let (other, state) = (sharer.module, state_name(facts));
    let own_state = "give each its own prefix or workspace";
    let (why, next_step) = match sharer.sharing {
        Sharing::CopiedFile => (
            format!("its state file and that of {other} are copies, with the same resources"),
            "delete the copy, or use `tfo run -- state rm` until each resource is in one of them",
        ),
        Sharing::Possible { .. } => (
            format!("{state} holds resources that {other} declares, and none of its own"),
            own_state,
        ),
        _ => (format!("it has one state with {other}, {state}"), own_state),
    };
    Error::invalid(
        format!("{} would delete or replace {loss}, but {why}", facts.module),
        next_step,
    )
}

/// A saved plan must have been made for this module, this state and these options.
fn check_origin(facts: &Facts<'_>, saved: &Saved) -> Result<()> {
    let refuse = |why: String| {
        Err(Error::invalid(
            format!("{} {why}", saved.path),
            format!("plan {} again", facts.module),
        ))
    };
    if let Some(other) = saved.module.as_ref().filter(|name| *name != facts.module) {
        return refuse(format!("was made for {other}, not {}", facts.module));
    }
    if let (Some(then), Some(now)) = (&saved.state, &facts.state)
        && then != now
    {
        return refuse(format!(
            "was made for the state {then}, but {} now has {now}",
            facts.module
        ));
    }
    if saved.is_swapped {
        return refuse("is not the plan that was saved there".to_owned());
    }
    match &saved.ignored_option {
        Some(option) => Err(Error::invalid(
            format!(
                "`{option}` can't take effect, since {} was made with other options",
                saved.path
            ),
            "give that option to `plan` instead",
        )),
        None => Ok(()),
    }
}

fn decide_saved(facts: &Facts<'_>, saved: &Saved) -> Decision {
    let doubts = &saved.doubts;
    let Some(why) = reason(doubts) else {
        return permit(facts, "apply", Some(PlanToApply::Saved));
    };
    if doubts.has_state_moved && !saved.is_resumable {
        return Decision::Stale(format!("{why}; plan it again"));
    }
    let Some(new) = saved.replanned else {
        return Decision::Plan(Some(why));
    };
    let stale = |how: &str| {
        Decision::Stale(format!(
            "{why}, and {how}; run `tfo plan {} --out-dir` again",
            facts.address
        ))
    };
    let is_saved_plan_usable =
        !doubts.has_no_plan && doubts.changed_output.is_none() && !doubts.has_state_moved;
    // A plan file contains the code that it was made from, so the saved plan runs only reviewed
    // code. A new plan of changed code could run a changed provisioner, which no list of changes
    // shows. So such a plan is applied only if it changes no resource.
    let runs_unreviewed_code = doubts.changed_file.is_some() && new.changes_resources;
    if !new.is_within_saved || !is_saved_plan_usable && runs_unreviewed_code {
        stale("it would now do what nobody has reviewed")
    } else if is_saved_plan_usable && !new.covers_saved {
        stale("it would no longer do all that the plan shows")
    } else if is_saved_plan_usable {
        permit(facts, "apply", Some(PlanToApply::Saved))
    } else if doubts.has_state_moved && new.is_empty {
        Decision::AlreadyApplied
    } else {
        permit(facts, "apply", Some(PlanToApply::New))
    }
}

/// The main reason why the saved plan may be out of date, as a sentence.
fn reason(doubts: &StaleReasons) -> Option<String> {
    if doubts.has_no_plan {
        Some("it was waiting for another module, and has no plan".to_owned())
    } else if doubts.has_state_moved {
        Some("its state has changed since its plan".to_owned())
    } else {
        let file = doubts.changed_file.as_ref();
        let file = file.map(|file| format!("{file} has changed since its plan"));
        doubts.changed_output.clone().or(file)
    }
}
