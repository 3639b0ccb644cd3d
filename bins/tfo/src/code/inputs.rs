//! What a root module's code is evaluated with.

use std::path::Path;

use super::value_source::ValueSource;

/// The inputs to a root module's evaluation, other than its own files.
pub(crate) struct Inputs<'a> {
    pub(crate) folder: &'a Path,
    pub(crate) data_dir: &'a Path,
    pub(crate) workspace: &'a str,
    /// The `TF_VAR_` variables, which the automatic var-files override.
    pub(crate) environment: &'a [ValueSource],
    /// The sources of variables that override the automatic var-files. A later one wins.
    pub(crate) variables: Vec<&'a ValueSource>,
    /// The `-backend-config` values that `tfo` passes to every `init` of this module.
    pub(crate) backend_config: Vec<&'a ValueSource>,
    /// The part of that which comes from the module's config, and not from the environment.
    pub(crate) own_backend_config: &'a [ValueSource],
    /// The `-backend-config` values from the command line, which apply only to this run's `init`.
    pub(crate) typed_backend_config: &'a [ValueSource],
    pub(crate) finds_files: bool,
}

#[cfg(test)]
impl<'a> Inputs<'a> {
    /// The default workspace, and no values from outside the folder.
    pub(super) fn of_folder(folder: &'a Path) -> Self {
        Self {
            folder,
            data_dir: folder,
            workspace: "default",
            environment: &[],
            variables: Vec::new(),
            backend_config: Vec::new(),
            own_backend_config: &[],
            typed_backend_config: &[],
            finds_files: true,
        }
    }
}
