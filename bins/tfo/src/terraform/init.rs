//! What `init` leaves in a module's data folder, and how `tfo` knows that it is needed again.
//!
//! Terraform has no command that tells: `validate` passes with a changed backend, and a module with
//! nothing to install never gets a `.terraform`. So `tfo` writes a stamp file after each `init`,
//! with a hash of its inputs.

use std::fs;
use std::path::{Path, PathBuf};

use hallpass_core::Result;
use hallpass_core::internal::files;
use sha2::{Digest, Sha256};

const STAMP: &str = "tfo-init";
/// `tfo check` has a data folder of its own, in which no backend is ever configured.
pub(crate) const CHECK_DATA_DIR: &str = ".terraform/tfo-check";
/// In a data folder, the private plugin cache of an `init` that is under way.
pub(crate) const STAGING_DIR: &str = "tfo-staging";
/// In a data folder, the provider store of a user who has no home folder.
pub(crate) const PRIVATE_STORE_DIR: &str = "tfo-providers";

/// The stamp's text is `2 INPUTS_HASH BACKEND_HASH`, where 2 is the format's version. A stamp in an
/// older format causes one more `init`.
pub(crate) struct Stamp {
    path: PathBuf,
    text: String,
}

impl Stamp {
    pub(crate) fn new(data_dir: &Path, inputs: &serde_json::Value, backend: Option<&str>) -> Self {
        let hash = hex::encode(Sha256::digest(inputs.to_string()));
        Self {
            path: data_dir.join(STAMP),
            text: format!("2 {hash} {}\n", backend.unwrap_or("none")),
        }
    }

    /// `None` when there is no stamp.
    pub(crate) fn is_current(&self) -> Option<bool> {
        fs::read_to_string(&self.path)
            .ok()
            .map(|text| text == self.text)
    }

    /// Writes the stamp. A failure is ignored, since the next run then only initialises again.
    pub(crate) fn record(&self) {
        let _ = self.path.parent().map(fs::create_dir_all);
        let _ = files::write_unshared(&self.path, self.text.as_bytes());
    }
}

/// Removes what `init` can make again for the module in `folder`, and says whether there was any.
/// The selected workspace and the backend's settings stay, since they say which state is in use.
pub(crate) fn remove_downloads(folder: &Path, data_dir: &Path) -> Result<bool> {
    let mut removed = false;
    for made in [
        data_dir.join("providers"),
        data_dir.join("modules"),
        data_dir.join(STAGING_DIR),
        data_dir.join(PRIVATE_STORE_DIR),
        folder.join(CHECK_DATA_DIR),
    ] {
        if made.exists() {
            fs::remove_dir_all(&made).map_err(|error| files::unwritable(&made, &error))?;
            removed = true;
        }
    }
    removed |= files::remove(&data_dir.join(STAMP))?;
    files::remove(&data_dir.join(super::version::REMEMBERED))?;
    let _ = fs::remove_dir(data_dir);
    Ok(removed)
}
