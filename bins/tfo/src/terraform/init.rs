//! When `init` is needed. Terraform can't be asked: `validate` passes with a changed backend, and
//! a module with nothing to install never gets a `.terraform`. So each `init` leaves a stamp of
//! what it was for.

use std::fs;
use std::path::{Path, PathBuf};

use hallpass_core::Result;
use hallpass_core::internal::files;
use sha2::{Digest, Sha256};

use crate::repo::Module;

const STAMP: &str = "tfo-init";
/// `check` has a folder of its own, where no backend is ever configured.
pub(crate) const CHECK_DATA_DIR: &str = ".terraform/tfo-check";

pub(crate) struct Stamp<'a> {
    module: &'a Module,
    program: &'a Path,
    path: PathBuf,
}

impl<'a> Stamp<'a> {
    pub(crate) fn new(module: &'a Module, program: &'a Path, data_dir: &Path) -> Self {
        Self {
            module,
            program,
            path: module.folder.join(data_dir).join(STAMP),
        }
    }

    pub(crate) fn needs_init(&self) -> bool {
        match fs::read_to_string(&self.path) {
            Ok(stamp) => stamp != self.current(),
            Err(_) => self.module.backend.is_some() || !self.module.installs.is_empty(),
        }
    }

    /// Without the stamp, the next run merely initialises again.
    pub(crate) fn record(&self) {
        let _ = files::write_unshared(&self.path, self.current().as_bytes());
    }

    fn current(&self) -> String {
        let lock_file = fs::read_to_string(self.module.folder.join(".terraform.lock.hcl")).ok();
        let inputs = serde_json::json!([
            self.program.to_string_lossy(),
            self.module.backend,
            self.module.installs,
            lock_file
        ]);
        format!("1 {}\n", hex::encode(Sha256::digest(inputs.to_string())))
    }
}

/// Removes what `init` can make again from a module's `.terraform`, and says whether there was any.
/// The selected workspace and the backend's settings stay, since they say which state is in use.
pub(crate) fn remove_downloads(module: &Module) -> Result<bool> {
    let data = module.folder.join(".terraform");
    let mut removed = false;
    for folder in [
        data.join("providers"),
        data.join("modules"),
        module.folder.join(CHECK_DATA_DIR),
    ] {
        if folder.exists() {
            fs::remove_dir_all(&folder).map_err(|error| files::unwritable(&folder, &error))?;
            removed = true;
        }
    }
    removed |= files::remove(&data.join(STAMP))?;
    let _ = fs::remove_dir(&data);
    Ok(removed)
}
