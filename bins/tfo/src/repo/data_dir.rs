//! Where `init` keeps a module's backend and workspace. Two modules that shared one would share a state.

use std::path::{Component, Path, PathBuf};

use hallpass_core::internal::text;

use super::layout::Draft;
use crate::disk;

pub(super) const USUAL: &str = ".terraform";

/// The module's own data folder, from its folder. `wanted` is `TF_DATA_DIR`.
pub(super) fn of(draft: &Draft, wanted: Option<&Path>) -> PathBuf {
    let wanted = disk::tidy(wanted.unwrap_or(Path::new(USUAL)));
    let is_within = matches!(wanted.components().next(), Some(Component::Normal(_)));
    match &draft.instance {
        _ if !is_within => disk::tidy(&wanted.join(&draft.name).join(USUAL)),
        Some((instance, _)) => wanted.join("tfo-instances").join(instance),
        None => wanted,
    }
}

/// The workspace that `terraform workspace select` left there.
pub(super) fn selected_workspace(data_dir: &Path) -> Option<String> {
    let name = text::read_if_present(&data_dir.join("environment")).ok()??;
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}
