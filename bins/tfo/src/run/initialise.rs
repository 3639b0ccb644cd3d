//! `init`, and the module's workspace.

use hallpass_core::Result;
use hallpass_core::internal::files;
use serde_json::{Value, json};

use super::launcher::{Launcher, Pass, Sink};
use crate::code::{Record, ValueSource};
use crate::sync::locked;
use crate::terraform::{Finished, ReadOnly, Stamp};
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
        self.stamp()
            .is_current()
            .map_or(has_work, |is_current| !is_current)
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
        let _one_at_a_time = locked(&self.session.init_lock);
        self.forget_empty_backend()?;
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
            // It would refuse a workspace that doesn't exist yet.
            command.env_remove(vars::WORKSPACE);
        }
        let mut finished = self.session.terraform.run(&mut command, sink)?;
        if finished.code == Some(0) && self.sets_workspace() {
            finished = self.ensure_workspace(sink)?;
        }
        match finished.code {
            Some(0) => self.stamp().record(),
            _ => self.forget_empty_backend()?,
        }
        Ok(finished)
    }

    /// An `init` that fails for want of a bucket still records its backend, and Terraform then
    /// takes the right one for a change of backend.
    fn forget_empty_backend(&self) -> Result<()> {
        match Record::read(&self.data_folder()) {
            Some(record) if !record.names_a_store() => {
                files::remove(&Record::path(&self.data_folder())).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Makes it if it is missing. `TF_WORKSPACE` chooses it, so the folder's own selection is put back.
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
