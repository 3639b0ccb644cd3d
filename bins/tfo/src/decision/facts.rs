//! The inputs to the decision whether a command may change a module's state.

use std::collections::BTreeSet;

use hallpass_core::Error;

use crate::code::Conflict;

pub(crate) struct Facts<'a> {
    pub(crate) module: &'a str,
    /// The `tfo` arguments that select the module, for the commands that error messages suggest.
    pub(crate) address: &'a str,
    /// Terraform's global options, such as `-chdir`.
    pub(crate) global_options: &'a [String],
    pub(crate) is_protected: bool,
    /// The state that the module resolves to, if that is known yet.
    pub(crate) state: Option<String>,
    /// Set when what `init` recorded would send Terraform to another state.
    pub(crate) conflict: Option<Conflict>,
    /// Set when an argument sends Terraform to a state that isn't the module's.
    pub(crate) redirect: Option<Redirect>,
    /// The other modules that use, or may use, the same state.
    pub(crate) sharers: Vec<Sharer<'a>>,
    /// Set when the module's folder holds a state that Terraform failed to save.
    pub(crate) unsaved_state: Option<Error>,
    pub(crate) operation: Operation<'a>,
}

pub(crate) struct Redirect {
    pub(crate) argument: String,
    /// What the argument points to, such as "the state of db".
    pub(crate) target: String,
}

pub(crate) struct Sharer<'a> {
    pub(crate) module: &'a str,
    pub(crate) sharing: Sharing<'a>,
}

pub(crate) enum Sharing<'a> {
    /// The other module uses the same state, and is also selected for this run.
    Selected,
    /// The other module uses the same state, but isn't selected for this run.
    Unselected,
    /// Its local state file and this module's are copies, which list the same real resources.
    CopiedFile,
    /// The other module's code leaves its bucket or workspace unspecified, and with the right one
    /// it would use the same state. Only the resources in the state can show which module owns it.
    /// So this holds the `resource` and `module` blocks that each of the two declares.
    Possible {
        theirs: &'a BTreeSet<String>,
        ours: &'a BTreeSet<String>,
    },
}

pub(crate) enum Operation<'a> {
    /// `apply` or `destroy`.
    Apply(Apply<'a>),
    Init(Init<'a>),
    /// Any other command that writes to a state. None of them has a plan to inspect.
    Edit {
        verb: &'a str,
        /// Whether it can remove or overwrite what the state holds, as `state rm` can.
        can_remove: bool,
    },
}

pub(crate) struct Init<'a> {
    /// The existing state that this `init` would migrate to the module's new backend, if any.
    pub(crate) copies: Option<String>,
    /// Another module that has a state in the backend that would be copied.
    pub(crate) source_owner: Option<&'a str>,
    /// False for an `init` that `tfo` runs by itself before another command.
    pub(crate) is_requested: bool,
}

pub(crate) struct Apply<'a> {
    /// `apply` or `destroy`.
    pub(crate) verb: &'a str,
    /// Whether it destroys everything, by its options or by its saved plan.
    pub(crate) destroys: bool,
    pub(crate) approval: Approval,
    pub(crate) saved: Option<Saved>,
    /// Whether this run has made a plan.
    pub(crate) has_new_plan: bool,
    /// What the saved plan does, or if there is none, the new plan. The plan is read only when
    /// another module may share the state.
    pub(crate) contents: Option<Contents>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Approval {
    Given,
    /// `tfo` shows the plan and asks.
    Ask,
    /// For `tfo run -- apply` without `-auto-approve`. Terraform itself asks for approval, and
    /// fails since it has no stdin.
    LeftToTerraform,
}

#[derive(Clone, Default)]
pub(crate) struct Contents {
    /// The resources and outputs that the plan deletes, replaces or forgets.
    pub(crate) losses: Vec<String>,
    /// The root module's `resource` and `module` blocks that have anything in the state.
    pub(crate) blocks_in_state: BTreeSet<String>,
}

/// A plan file from an earlier run.
#[derive(Clone, Default)]
pub(crate) struct Saved {
    pub(crate) path: String,
    /// The module that it was made for, according to the `tfo-plan.json` file beside it.
    pub(crate) module: Option<String>,
    /// The state that it was made from, if that can be told.
    pub(crate) state: Option<String>,
    /// Whether the plan file's hash differs from the one in `tfo-plan.json`.
    pub(crate) is_swapped: bool,
    /// An option of this run that Terraform would ignore, since the plan was made without it.
    pub(crate) ignored_option: Option<String>,
    pub(crate) is_applied: bool,
    /// Whether it comes from `apply --plan-dir`, a command that can be run again after a failure.
    pub(crate) is_resumable: bool,
    pub(crate) doubts: StaleReasons,
    pub(crate) replanned: Option<Replanned>,
}

/// The reasons why a saved plan may no longer be what the module would do.
#[derive(Clone, Default)]
pub(crate) struct StaleReasons {
    /// No plan was saved, only `tfo-plan.json`, because the module couldn't be planned until
    /// another one was applied.
    pub(crate) has_no_plan: bool,
    /// The name of an input that has changed since the plan: a file of code, variables or data, or
    /// an option that sets a variable.
    pub(crate) changed_file: Option<String>,
    /// A sentence about an output of another state that has changed, or couldn't be checked.
    pub(crate) changed_output: Option<String>,
    /// Terraform has refused the plan, because the module's own state has been written since.
    pub(crate) has_state_moved: bool,
}

/// How a new plan compares with the saved one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Replanned {
    pub(crate) is_empty: bool,
    pub(crate) changes_resources: bool,
    /// Every change in it is one that the saved plan showed.
    pub(crate) is_within_saved: bool,
    /// The new plan also has every change and every provisioner that the saved plan has.
    pub(crate) covers_saved: bool,
}
