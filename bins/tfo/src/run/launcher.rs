//! Starts Terraform in one module, with the identity and the variables that it should have.

use std::ffi::OsString;
use std::process::Command;

use hallpass_core::Result;

use super::console::Pane;
use super::{Action, Session};
use crate::repo::Module;
use crate::terraform::{CHECK_DATA_DIR, Finished};
use crate::token::{Account, Variable};
use crate::vars;

/// Which generated variables a command gets.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pass {
    Declared,
    /// A saved plan has the others. Given a new value for one, Terraform prints the old and new.
    Ephemeral,
}

pub(super) struct Launcher<'a> {
    session: &'a Session<'a>,
    module: &'a Module,
    pane: &'a Pane<'a>,
    account: Option<&'a Account>,
}

impl<'a> Launcher<'a> {
    pub(super) fn new(session: &'a Session<'a>, module: &'a Module, pane: &'a Pane<'a>) -> Self {
        Self {
            session,
            module,
            pane,
            account: session.accounts.get(module.project.as_str()),
        }
    }

    /// The secrets that a plan of this module would hold.
    pub(super) fn frozen_secrets(&self) -> Result<Vec<Variable>> {
        let mut variables = self.variables()?;
        variables.retain(|v| v.is_secret && self.module.variables.get(&v.name) == Some(&false));
        Ok(variables)
    }

    pub(super) fn terraform(
        &self,
        verb: &str,
        options: &[OsString],
        extra: &[String],
        pass: Pass,
    ) -> Result<Finished> {
        self.execute(
            self.command(pass)?
                .arg(verb)
                .args(self.session.no_color)
                .args(options)
                .args(extra),
        )
    }

    pub(super) fn execute(&self, command: &mut Command) -> Result<Finished> {
        self.session
            .terraform
            .run(command, &|stream, line| self.pane.print(stream, line))
    }

    fn variables(&self) -> Result<Vec<Variable>> {
        self.account.map_or(Ok(Vec::new()), Account::variables)
    }

    /// Terraform in the module's folder, as the service account, with a token just checked.
    pub(super) fn command(&self, pass: Pass) -> Result<Command> {
        let mut command = self.session.terraform.command(&self.module.folder);
        if matches!(self.session.action, Action::Check) {
            command.env(vars::DATA_DIR, CHECK_DATA_DIR);
        }
        let Some(account) = self.account else {
            return Ok(command);
        };
        command.env(vars::IN_AUTOMATION, "1");
        for name in vars::OUTRANKING {
            command.env_remove(name);
        }
        command.envs(vars::CREDENTIALS.map(|name| (name, account.credential_file())));
        // As `TF_VAR_`, a variable suits every command and is never in the process list.
        for Variable { name, value, .. } in self.variables()? {
            let wanted = match self.module.variables.get(&name) {
                Some(&ephemeral) => ephemeral || pass == Pass::Declared,
                None => pass == Pass::Declared && !self.module.unreadable.is_empty(),
            };
            match wanted {
                true => command.env(format!("TF_VAR_{name}"), value.expose()),
                false => command.env_remove(format!("TF_VAR_{name}")),
            };
        }
        Ok(command)
    }
}
