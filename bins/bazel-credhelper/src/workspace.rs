//! Finds the root of the Bazel workspace.

use std::path::{Path, PathBuf};

use hallpass_core::internal::files;
use hallpass_core::{Error, ErrorKind, Result};

const MARKERS: [&str; 4] = ["MODULE.bazel", "REPO.bazel", "WORKSPACE.bazel", "WORKSPACE"];

/// The root of the workspace that we are in, else the current folder. Bazel runs the helper at the
/// root, but a person may be anywhere below it.
pub(crate) fn root() -> Result<PathBuf> {
    let folder = std::env::current_dir().map_err(|error| {
        let cause = format!("can't find the current folder: {}", files::cause(&error));
        Error::new(ErrorKind::Io, cause, "run this in the workspace")
    })?;
    let is_root = |folder: &&Path| MARKERS.iter().any(|name| folder.join(name).is_file());
    let root = folder.ancestors().find(is_root).unwrap_or(&folder);
    Ok(root.to_owned())
}
