//! The safety rule: a run changes only the state that belongs to the module named, in the way
//! that was shown or asked for.
//!
//! `run` gathers [`Facts`], and [`decide`] is a pure function of them. Starting a Terraform command
//! that can change a state takes a [`Permit`], which only [`decide`] can make.

mod facts;
mod rules;
#[cfg(test)]
mod tests;

pub(crate) use facts::{
    Apply, Approval, Contents, Facts, Init, Operation, Redirect, Replanned, Saved, Sharer, Sharing,
    StaleReasons,
};
pub(crate) use rules::{Decision, Permit, PlanToApply, decide, protected};
