//! `init`, and the module's workspace.

use std::process::Command;
use std::sync::Arc;

use hallpass_core::Result;
use hallpass_core::internal::files;
use serde_json::{Value, json};

use super::launcher::{Launcher, Pass, Sink};
use crate::code::{Record, ValueSource};
use crate::providers::Init;
use crate::sync::locked;
use crate::terraform::{Finished, Options, ReadOnly, Stamp};
use crate::vars;

impl Launcher<'_> {
    fn stamp(&self) -> Stamp {
        let (module, program) = (
            self.module,
            self.session.terraform.program.to_string_lossy(),
        );
        let backend = module.code.backend.fingerprint.as_deref();
        let workspace = self.sets_workspace().then_some(&module.workspace);
        Stamp::new(
            &self.data_folder(),
            &json!([program, module.code.installs, self.lock_file(), workspace]),
            backend,
        )
    }

    fn sets_workspace(&self) -> bool {
        self.module.owns_workspace && !self.is_check()
    }

    pub(super) fn needs_init(&self) -> bool {
        let code = &self.module.code;
        let has_work =
            code.backend.is_declared() || !code.installs.is_empty() || self.sets_workspace();
        let has_providers = self.session.installer.links_are_intact(&self.data_folder());
        self.stamp()
            .is_current()
            .map_or(has_work, |is_current| !is_current || !has_providers)
    }

    pub(super) fn backend_options(&self) -> Vec<String> {
        let option = |(key, value): (&String, &Value)| {
            format!(
                "{key}={}",
                value.as_str().map_or(value.to_string(), str::to_owned)
            )
        };
        let settings = self
            .module
            .backend_config
            .iter()
            .flat_map(|given| match given {
                ValueSource::File(path) => vec![path.to_string_lossy().into_owned()],
                ValueSource::Text(key, value) => vec![format!("{key}={value}")],
                ValueSource::Values(values) => values.iter().map(option).collect(),
            });
        settings
            .map(|setting| format!("-backend-config={setting}"))
            .collect()
    }

    pub(super) fn init(&self, extra: &[String], sink: Sink<'_>) -> Result<Finished> {
        // Modules that differ only in their workspace run `init` one at a time. Otherwise each
        // would try to create the backend's default state.
        let backend = self
            .module
            .code
            .backend
            .fingerprint
            .clone()
            .filter(|_| self.sets_workspace());
        let shared = backend
            .map(|key| Arc::clone(locked(&self.session.backend_locks).entry(key).or_default()));
        let _one_at_a_time = shared.as_deref().map(locked);

        self.forget_empty_backend()?;
        let mut finished =
            self.run_with_provider_cache(extra, &|| self.init_command(extra), sink)?;
        if finished.code == Some(0) && self.sets_workspace() {
            finished = self.ensure_workspace(sink)?;
        }
        match finished.code {
            Some(0) => self.stamp().record(),
            _ => self.forget_empty_backend()?,
        }
        Ok(finished)
    }

    /// Runs the `init` that `command` makes. `typed` holds the user's own arguments for it.
    pub(super) fn run_with_provider_cache(
        &self,
        typed: &[String],
        command: &dyn Fn() -> Result<Command>,
        sink: Sink<'_>,
    ) -> Result<Finished> {
        let inherited = self.session.task.init_options.clone();
        self.session.installer.run(&Init {
            folder: &self.module.folder,
            data_dir: &self.data_folder(),
            requirements: &self.module.code.requirements,
            options: &inherited.and(&Options::parse(typed)),
            terraform: &self.session.terraform,
            command,
            sink,
        })
    }

    fn init_command(&self, extra: &[String]) -> Result<Command> {
        let mut command = self.change(self.subject().permit_init()?, Pass::Declared)?;
        command.arg("-input=false").args(self.session.no_color);
        command
            .args(if self.is_check() {
                vec!["-backend=false".to_owned()]
            } else {
                self.backend_options()
            })
            .args(extra);
        if self.sets_workspace() {
            // Terraform would refuse a workspace that doesn't exist yet.
            command.env_remove(vars::WORKSPACE);
        }
        Ok(command)
    }

    /// Removes a recorded backend that has no bucket. An `init` that fails because the bucket is
    /// missing still records its backend, and Terraform would then treat the correct settings as a
    /// change of backend.
    fn forget_empty_backend(&self) -> Result<()> {
        match Record::read(&self.data_folder()) {
            Some(record) if !record.names_a_store() => {
                files::remove(&Record::path(&self.data_folder())).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Creates the module's workspace if it is missing. That also selects it in the data folder, so
    /// the earlier selection is restored afterwards. `tfo` selects the workspace with
    /// `TF_WORKSPACE`.
    fn ensure_workspace(&self, sink: Sink<'_>) -> Result<Finished> {
        let selection = self.data_folder().join("environment");
        let selected = std::fs::read(&selection).ok();
        let attempt = |verb: ReadOnly, sink: Sink<'_>| {
            let mut command = self.own_command(&verb, Pass::Declared)?;
            command
                .env_remove(vars::WORKSPACE)
                .args(self.session.no_color)
                .arg(&self.module.workspace);
            self.session.terraform.run(&mut command, sink)
        };
        let finished = match attempt(ReadOnly::select_workspace(), &|_, _| {})? {
            found if found.code == Some(0) => found,
            _ => attempt(ReadOnly::new_workspace(), sink)?,
        };
        match selected {
            Some(name) => files::write_unshared(&selection, &name),
            None => files::remove(&selection).map(drop),
        }
        .map(|()| finished)
    }
}
