//! The inside of the `tfo` and `tfo-plan` commands. It has no interface for other programs.

mod args;
mod housekeeping;
mod repo;
mod run;
mod terraform;
mod token;
mod vars;

use std::process::ExitCode;

use args::{Command, PlanOnly};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use repo::Repository;
use run::Action;

/// Exit status 2 means "changes", so a usage error can't have it.
const USAGE_STATUS: u8 = 1;

#[doc(hidden)]
pub fn tfo() -> ExitCode {
    finish(cli::parse(USAGE_STATUS))
}

#[doc(hidden)]
pub fn tfo_plan() -> ExitCode {
    let PlanOnly { plan } = cli::parse(USAGE_STATUS);
    finish(Command::Plan(plan))
}

fn finish(command: Command) -> ExitCode {
    match dispatch(&Context::from_process(), command) {
        Ok(status) => ExitCode::from(status),
        Err(error) => cli::finish("tfo", Err(error)),
    }
}

fn dispatch(cx: &Context, command: Command) -> Result<u8> {
    let mut repo = Repository::find(cx)?;
    let (action, common) = match command {
        Command::Plan(plan) => {
            let out_dir = plan.out_dir.map(|folder| repo.here.join(folder));
            (
                Action::Plan {
                    detailed_exitcode: plan.detailed_exitcode,
                    out_dir,
                },
                plan.common,
            )
        }
        Command::Apply {
            common,
            auto_approve,
            plan_dir,
        } => {
            let plan_dir = plan_dir.map(|folder| repo.here.join(folder));
            (
                Action::Apply {
                    auto_approve,
                    plan_dir,
                },
                common,
            )
        }
        Command::Destroy {
            common,
            auto_approve,
        } => (Action::Destroy { auto_approve }, common),
        Command::Init(common) => (Action::Init, common),
        Command::Output(common) => (Action::Output, common),
        Command::Run(common) => (Action::Run, common),
        Command::List(selection) => return housekeeping::list(&repo, &selection),
        Command::Fmt { check } => return housekeeping::format(cx, &repo, check),
        Command::Check { jobs } => {
            repo.here = repo.root.clone();
            return housekeeping::check(cx, &repo, jobs);
        }
        Command::Clean => return housekeeping::clean(cx, &repo),
    };
    if terraform::options::set_variables(&common.terraform_args) {
        repo.variables = None;
    }
    let estate = repo.survey()?;
    let selected = estate.select(&repo, &common.selection)?;
    run::run(cx, &estate, selected, &action, &common)
}

fn warn(line: impl std::fmt::Display) {
    cli::say(format_args!("tfo: warning: {line}"));
}

/// Property tests run the same few cases every time.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
