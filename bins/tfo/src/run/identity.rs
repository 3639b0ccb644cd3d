//! Decides whether a module runs as a service account or with the environment's own credentials.

use hallpass_core::{Error, Result};

use crate::args::Mode;
use crate::code::suggests_google;
use crate::providers::LockFile;
use crate::repo::{AccountConfig, Module};
use crate::request::Task;
use crate::vars;

fn mode(task: &Task, module: &Module) -> Mode {
    task.mode.or(module.mode).unwrap_or(Mode::Local)
}

/// The service account to run `module` as, or `None` to use the environment's credentials. A later
/// call may fail where an earlier one didn't, since `init` can download code that uses Google.
pub(super) fn account_of<'a>(task: &Task, module: &'a Module) -> Result<Option<&'a AccountConfig>> {
    let missing = match (mode(task, module), &module.account) {
        (Mode::Ci, _) => return Ok(None),
        (Mode::Local, Ok(account)) => return Ok(Some(account)),
        (Mode::Local, Err(missing)) => missing,
    };
    let in_lock_file = || {
        let lock = LockFile::read(&module.folder);
        let has_google = lock.providers().any(|(name, _)| suggests_google(name));
        has_google.then_some("has a Google provider in its lock file")
    };
    let sign = match (
        module.google_use.or_else(in_lock_file),
        &module.code.fetched,
    ) {
        (None, Some(fetched)) => fetched.new_google_use(&module.folder, &module.data_folder())?,
        (sign, _) => sign,
    };
    match sign {
        None => Ok(None),
        Some(sign) => Err(Error::invalid(
            format!("{} {sign}, but {missing}", module.name),
            "or, to use the environment's own credentials, pass --mode ci (in tfo.toml, `mode = \"ci\"`)",
        )),
    }
}

/// Warns about the service account options that were given, if ci mode will ignore them.
pub(super) fn warn_of_ignored_options<'a>(
    task: &Task,
    mut modules: impl Iterator<Item = &'a Module>,
) {
    if task.is_check || !modules.any(|module| mode(task, module) == Mode::Ci) {
        return;
    }
    let [flag, variable] = &task.query.invocation.service_account;
    let given = [
        ("--service-account", flag.is_some()),
        (vars::SERVICE_ACCOUNT, flag.is_none() && variable.is_some()),
        ("--flow", task.flow.is_some()),
    ];
    for (name, _) in given.into_iter().filter(|(_, is_given)| *is_given) {
        crate::warnings::warn(format_args!(
            "{name} is ignored in ci mode, where Terraform gets the environment's own credentials; pass --mode local to use it"
        ));
    }
}
