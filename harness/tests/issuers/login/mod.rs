//! `bazel-credhelper login` and `logout`, against npm's `oidc-provider`.

mod bazel;
mod company;
mod providers;
mod refusals;
mod renewal;

use crate::support::{Ran, Run, Sandbox};
use crate::{get, token};

fn helper(machine: &Sandbox, arguments: &str) -> Ran {
    let line = format!("bazel-credhelper {arguments}");
    machine.line(&line).run()
}

/// The last thing that a command said, after its exit status.
fn last_words(ran: &Ran) -> String {
    let line = ran.stderr.lines().last().unwrap_or_default();
    format!("{} {line}", ran.code.unwrap())
}

/// A token for which the helper had to renew the login.
#[track_caller]
fn renewed(machine: &Sandbox) -> String {
    forget_tokens(machine);
    token(machine)
}

/// Why the login can't be renewed.
#[track_caller]
fn not_renewed(machine: &Sandbox) -> String {
    forget_tokens(machine);
    get(machine).error()
}

fn forget_tokens(machine: &Sandbox) {
    for path in machine.files(".cache") {
        std::fs::remove_file(path).unwrap();
    }
}

/// The files that hold a login.
fn logins(machine: &Sandbox) -> Vec<std::path::PathBuf> {
    let mut files = machine.files(".config/hallpass/cells");
    files.retain(|path| path.extension().is_some_and(|kind| kind == "json"));
    files
}
