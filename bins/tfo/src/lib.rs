//! The inside of the `tfo` and `tfo-plan` commands. It has no interface for other programs.
//!
//! Each layer uses only those below it: `run`, `listing` and `setup`; `request`; `token`; `repo`;
//! `providers`; `terraform`; `decision`; `code`; `hcl`; `disk`.

mod args;
mod code;
mod decision;
mod disk;
mod hcl;
mod housekeeping;
mod listing;
mod providers;
mod repo;
mod request;
mod run;
mod setup;
mod sync;
mod terraform;
mod token;
mod vars;
mod warnings;

use std::process::ExitCode;

use args::{Command, PlanOnly};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};
use repo::Repository;
use request::Request;

/// The exit status for a usage error. It isn't the usual 2, because that means "there are changes".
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
    let mut repo = Repository::find()?;
    match Request::resolve(cx, command, &repo.here)? {
        Request::Run(task) if task.is_check => {
            repo.here = repo.root.clone();
            let formatting = housekeeping::format(cx, &repo, true)?;
            Ok(run::run(cx, &repo, &task)?.max(formatting))
        }
        Request::Run(task) => run::run(cx, &repo, &task),
        Request::List(query, form) => listing::print(&repo, &query, form),
        Request::Setup(query) => {
            cli::print(setup::run(&repo, &query.invocation)?.join("\n")).map(|()| 0)
        }
        Request::Format { check } => housekeeping::format(cx, &repo, check),
        Request::Clean { query, providers } => {
            housekeeping::clean(cx, &repo.load_inventory(&query.invocation)?, providers)
        }
    }
}
