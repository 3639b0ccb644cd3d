//! What a run does in each module.

use std::path::PathBuf;

use crate::terraform::options;

pub(crate) enum Action {
    Plan {
        detailed_exitcode: bool,
        out_dir: Option<PathBuf>,
    },
    Apply {
        auto_approve: bool,
        plan_dir: Option<PathBuf>,
    },
    Destroy {
        auto_approve: bool,
    },
    Init,
    Output,
    Run,
    Check,
}

impl Action {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Plan { .. } => "plan",
            Self::Apply { .. } => "apply",
            Self::Destroy { .. } => "destroy",
            Self::Init => "init",
            Self::Output => "output",
            Self::Run => "run",
            Self::Check => "check",
        }
    }

    pub(super) fn asks(&self) -> bool {
        matches!(
            self,
            Self::Apply {
                auto_approve: false,
                ..
            } | Self::Destroy {
                auto_approve: false
            }
        )
    }

    /// `apply` or `destroy`, also when it comes through `run`.
    pub(super) fn change<'a>(&self, args: &'a [String]) -> Option<&'a str> {
        let verb = match self {
            Self::Run => args.first()?,
            other => other.name(),
        };
        let destroys = verb == "destroy" || verb == "apply" && options::destroys(args);
        if destroys {
            Some("destroy")
        } else {
            (verb == "apply").then_some("apply")
        }
    }
}
