//! Chooses each module's data folder, usually `.terraform`, where `init` records the backend and
//! the workspace. Two modules with the same data folder would use the same state.

use std::path::{Component, Path, PathBuf};

use hallpass_core::Error;
use hallpass_core::internal::text;

use super::layout::ModuleConfig;
use crate::disk;

pub(super) const USUAL: &str = ".terraform";

/// The module's own data folder, as a path from its folder. `wanted` is `TF_DATA_DIR`, and `is_alone`
/// says that the repository has no other module.
pub(super) fn of(config: &ModuleConfig, wanted: Option<&Path>, is_alone: bool) -> PathBuf {
    let wanted = disk::tidy(wanted.unwrap_or(Path::new(USUAL)));
    let is_within = matches!(wanted.components().next(), Some(Component::Normal(_)));
    match &config.instance {
        _ if !is_within && !is_alone => disk::tidy(&wanted.join(&config.name).join(USUAL)),
        Some(instance) => wanted.join("tfo-instances").join(&instance.name),
        None => wanted,
    }
}

/// An error if a shared `TF_DATA_DIR` already records a backend or a workspace. We can't tell which
/// module that is for, and starting with a new data folder could switch that module to another state.
pub(super) fn unclaimed(config: &ModuleConfig, wanted: Option<&Path>, own: &Path) -> Option<Error> {
    let shared = disk::real(&config.folder.join(wanted?));
    let is_in_use = ["terraform.tfstate", "environment"]
        .iter()
        .any(|file| shared.join(file).exists());
    (is_in_use && !own.exists() && !shared.starts_with(&config.folder) && own.ends_with(USUAL))
        .then(|| {
            Error::invalid(
                format!(
                    "TF_DATA_DIR, {}, has a backend or workspace that every module would share",
                    shared.display()
                ),
                format!(
                    "if they are {}'s, move its files to {}; if not, make that folder",
                    config.name,
                    disk::tidy(own).display()
                ),
            )
        })
}

/// The workspace that `terraform workspace select` recorded in `data_dir`.
pub(super) fn selected_workspace(data_dir: &Path) -> Option<String> {
    let name = text::read_if_present(&data_dir.join("environment")).ok()??;
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}
