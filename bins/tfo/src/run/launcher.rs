//! Starts Terraform in one module, with the identity, the workspace and the variables that it should have.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

use hallpass_core::Result;
use hallpass_core::internal::parse;

use super::facts::DecisionContext;
use super::identity;
use super::session::Session;
use crate::code::ValueSource;
use crate::decision::Permit;
use crate::providers::LockFile;
use crate::repo::{Inventory, Module};
use crate::terraform::{self, CHECK_DATA_DIR, Plan, ReadOnly, Stream};
use crate::token::{Account, Client, Variable};
use crate::vars;

/// The first versions of Terraform and of the Google provider that accept the `external_account`
/// credential file which `tfo` usually writes.
const CURRENT_TERRAFORM: (u32, u32) = (1, 6);
const CURRENT_PROVIDER: (u32, u32) = (4, 59);

/// Receives each line of Terraform's output.
pub(super) type Sink<'a> = &'a (dyn Fn(Stream, &str) + Sync);

/// Which of the variables that `tfo` generates, such as the access token, a command gets.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pass {
    /// All that the module declares.
    Declared,
    /// Only the ephemeral ones, for use with a saved plan. The plan holds the others, and Terraform
    /// would print both values of one that had changed.
    Ephemeral,
}

pub(super) struct Launcher<'a> {
    pub(super) session: &'a Session<'a>,
    pub(super) module: &'a Module,
    inventory: &'a Inventory,
    account: Option<&'a Account>,
}

impl<'a> Launcher<'a> {
    pub(super) fn new(
        session: &'a Session<'a>,
        inventory: &'a Inventory,
        module: &'a Module,
    ) -> Self {
        Self {
            session,
            module,
            inventory,
            account: session.account(module),
        }
    }

    pub(super) fn subject(&self) -> DecisionContext<'a> {
        DecisionContext {
            task: self.session.task,
            inventory: self.inventory,
            claims: &self.session.claims,
            module: self.module,
        }
    }

    pub(super) fn is_check(&self) -> bool {
        self.session.task.is_check
    }

    pub(super) fn data_folder(&self) -> PathBuf {
        if self.is_check() {
            self.module.folder.join(CHECK_DATA_DIR)
        } else {
            self.module.data_folder()
        }
    }

    pub(super) fn lock_file(&self) -> Option<String> {
        std::fs::read_to_string(self.module.folder.join(".terraform.lock.hcl")).ok()
    }

    /// The variables that `tfo` generates for the module's account.
    pub(super) fn generated(&self) -> Result<Vec<Variable>> {
        self.account.map_or(Ok(Vec::new()), Account::variables)
    }

    /// The generated secrets that Terraform would store in a plan of this module: those that it
    /// declares as variables which aren't ephemeral.
    pub(super) fn secrets_stored_in_plan(&self) -> Result<Vec<Variable>> {
        let (mut variables, code) = (self.generated()?, &self.module.code);
        variables.retain(|v| {
            v.is_secret && code.variables.contains_key(&v.name) && !code.is_ephemeral(&v.name)
        });
        Ok(variables)
    }

    /// The options that pass these variables. Values from the config go through a file, which keeps
    /// their types and keeps them out of the process list.
    pub(super) fn var_files(&self, given: &[ValueSource]) -> Result<Vec<OsString>> {
        let option =
            |path: &Path| OsString::from_iter([OsStr::new("-var-file="), path.as_os_str()]);
        let each = given.iter().map(|given| match given {
            ValueSource::File(path) => Ok(option(path)),
            ValueSource::Text(name, value) => Ok(format!("-var={name}={value}").into()),
            ValueSource::Values(values) => {
                let path = self.session.scratch_path("values.tfvars.json")?;
                terraform::write_scratch(&path, serde_json::json!(values).to_string().as_bytes())
                    .map(|()| option(&path))
            }
        });
        each.collect()
    }

    /// A command that changes no state, in the module's folder.
    pub(super) fn command(&self, verb: &ReadOnly, pass: Pass) -> Result<Command> {
        let command = self.session.terraform.command(&self.module.folder, verb);
        self.with_environment(command, pass)
    }

    /// A command that can change the module's state.
    pub(super) fn change(&self, permit: Permit, pass: Pass) -> Result<Command> {
        let command = self.session.terraform.change(&self.module.folder, permit);
        self.with_environment(command, pass)
    }

    /// Sets the data folder, the workspace, the service account, and a token that was just checked.
    fn with_environment(&self, mut command: Command, pass: Pass) -> Result<Command> {
        let module = self.module;
        // `init` may have fetched code that uses Google since the run began.
        identity::account_of(self.session.task, module)?;
        if self.is_check() {
            command.env(vars::DATA_DIR, CHECK_DATA_DIR);
        } else {
            if !module.has_usual_data_dir() {
                command.env(vars::DATA_DIR, &module.data_dir);
            }
            if module.owns_workspace {
                command.env(vars::WORKSPACE, &module.workspace);
            }
        }
        if let Some(account) = self.account {
            self.identify(&mut command, account);
        }
        // Every command accepts a `TF_VAR_` variable, and it doesn't show in the process list.
        for Variable { name, value, .. } in self.generated()? {
            let is_declared =
                module.code.variables.contains_key(&name) || !module.code.unreadable.is_empty();
            match module.code.is_ephemeral(&name) || is_declared && pass == Pass::Declared {
                true => command.env(format!("{}{name}", vars::VARIABLE), value.expose()),
                false => command.env_remove(format!("{}{name}", vars::VARIABLE)),
            };
        }
        Ok(command)
    }

    fn identify(&self, command: &mut Command, account: &Account) {
        command.env(vars::IN_AUTOMATION, "1");
        for name in vars::OUTRANKING {
            command.env_remove(name);
        }
        let client = |version, first_current| {
            if version < first_current {
                Client::Old
            } else {
                Client::Current
            }
        };
        let version = self.session.versions.of(
            &self.session.terraform,
            &self.module.folder,
            &self.data_folder(),
        );
        let backend = version.map_or(Client::Current, |version| {
            client(version, CURRENT_TERRAFORM)
        });
        let provider = LockFile::read(&self.module.folder)
            .providers()
            .filter(|(name, _)| matches!(*name, "google" | "google-beta"))
            .filter_map(|(_, version)| terraform::parse_version(version))
            .min();
        let provider = provider.map_or(backend, |version| client(version, CURRENT_PROVIDER));
        command.envs(vars::CREDENTIALS.map(|name| (name, account.credential_file(provider))));
        if backend != provider {
            command.env(vars::BACKEND_CREDENTIALS, account.credential_file(backend));
        }
        if let Some(project) = &account.config.quota_project {
            command
                .envs(vars::QUOTA_PROJECT.map(|name| (name, project)))
                .env(vars::SEND_QUOTA_PROJECT, "true");
        }
    }

    /// Keeps Terraform from adding the options in `TF_CLI_ARGS*` to `command`.
    pub(super) fn drop_inherited_options(&self, command: &mut Command) {
        for (name, _) in self.session.cx.vars() {
            if name.to_string_lossy().starts_with(vars::CLI_ARGS) {
                command.env_remove(name);
            }
        }
    }

    /// Builds a command that `tfo` runs for its own purposes. It doesn't get the user's options
    /// from `TF_CLI_ARGS*`.
    pub(super) fn own_command(&self, verb: &ReadOnly, pass: Pass) -> Result<Command> {
        let mut command = self.command(verb, pass)?;
        self.drop_inherited_options(&mut command);
        Ok(command)
    }

    /// Runs such an internal command and returns its stdout, which isn't redacted.
    pub(super) fn ask(&self, verb: &ReadOnly, args: &[&OsStr]) -> Result<String> {
        let mut command = self.own_command(verb, Pass::Ephemeral)?;
        self.session.terraform.capture(command.args(args))
    }

    pub(super) fn read_plan(&self, plan: &Path) -> Result<Plan> {
        parse::json(
            &self.ask(&ReadOnly::show(), &["-json".as_ref(), plan.as_ref()])?,
            "the output of `show -json`",
        )
    }
}
