//! The result of searching a repository: each root module's config, and the folders that were
//! skipped.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use hallpass_core::Error;
use hallpass_core::google::ServiceAccount;

use super::file_names::MANIFEST;
use crate::code::{FileInput, ValueSource};
use crate::disk::Glob;
use crate::repo::account::AccountKeys;

/// A root module and its settings from `tfo.toml` or `config.json`, before its code is evaluated.
#[derive(Default)]
pub(crate) struct ModuleConfig {
    pub(crate) name: String,
    /// From the repository's root.
    pub(crate) path: String,
    pub(crate) folder: PathBuf,
    /// The arguments that select it from the repository's root.
    pub(crate) address: Vec<String>,
    /// Set when the same folder runs several times, with different var-files or workspaces.
    pub(crate) instance: Option<Instance>,
    pub(crate) service_account: Option<ServiceAccount>,
    pub(in crate::repo) account_keys: AccountKeys,
    /// The error to give if it needs a service account and has none.
    pub(crate) no_account: Option<Error>,
    pub(crate) token_folder: Option<PathBuf>,
    pub(crate) workspace: Option<String>,
    pub(crate) variables: Vec<ValueSource>,
    pub(crate) backend_config: Vec<ValueSource>,
    /// The indexes of the modules that it is declared to run after. `None` when `after` isn't set.
    pub(crate) after: Option<BTreeSet<usize>>,
    /// Those that it is declared not to run after.
    pub(crate) not_after: BTreeSet<usize>,
    /// The advice to give in a warning on how to declare this module's dependencies.
    pub(crate) order_advice: String,
    /// Its config file and the files in its `inputs` setting. `--changed` selects the module when
    /// one of them changes.
    pub(crate) inputs: Vec<FileInput>,
    pub(crate) declares_inputs: bool,
    pub(crate) is_protected: bool,
}

/// One of the runs of a folder that has `instances` or `workspaces`.
pub(crate) struct Instance {
    /// What follows the `@` in the module's name.
    pub(crate) name: String,
    /// `None` for an instance that is only a workspace.
    pub(crate) var_file: Option<PathBuf>,
}

impl ModuleConfig {
    pub(crate) fn account_keys_as_toml(&self) -> toml::Table {
        toml::Table::try_from(&self.account_keys).unwrap_or_default()
    }
}

#[derive(Default)]
pub(crate) struct Discovery {
    /// Sorted by name.
    pub(crate) modules: Vec<ModuleConfig>,
    pub(crate) details: LayoutDetails,
}

/// What a layout found besides the root modules.
#[derive(Default)]
pub(crate) struct LayoutDetails {
    /// The projects by name. Empty outside the `infra/` layout.
    pub(crate) projects: BTreeMap<String, Project>,
    /// A folder and a warning, which is shown when a selected module is in or below that folder.
    pub(crate) notes: Vec<(PathBuf, String)>,
    /// The folders of code that someone might take for root modules, by path, and why they aren't.
    pub(crate) left_out: BTreeMap<String, LeftOut>,
    /// The `instances` patterns, which match var-files.
    pub(crate) instance_globs: Vec<Glob>,
    pub(crate) excluded: Vec<Glob>,
}

pub(crate) struct Project {
    pub(crate) folder: PathBuf,
    /// A bad config stops only the runs that include this project.
    pub(crate) fault: Option<Error>,
}

impl Project {
    /// Fails if the project's config is invalid. A config may declare the order of modules, so this
    /// stops even a run that needs no service account.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.fault.clone().map_or(Ok(()), Err)
    }
}

/// Why a folder of code is not a root module.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LeftOut {
    /// It has only `.tofu` files, and the program to run is Terraform.
    TofuFiles,
    Terragrunt,
    /// `tfo.toml` has `root = false` for it.
    Configured,
    /// It has no backend, and is below a folder such as `modules/` or `examples/`.
    ByFolderName,
}

impl LeftOut {
    /// Tells a person why `path` doesn't run, and how to change that.
    pub(crate) fn advice(self, path: &str) -> String {
        match self {
            Self::TofuFiles => format!(
                "{path} is left out, since Terraform ignores .tofu files; set TFO_TERRAFORM=tofu to run it"
            ),
            Self::Terragrunt => format!(
                "Terragrunt's files aren't read, so the code that it runs is left out, such as {path}; run that with terragrunt, or `include` it in {MANIFEST}"
            ),
            Self::Configured => format!("{path} has `root = false` in {MANIFEST}"),
            Self::ByFolderName => format!(
                "{path} looks like a library or an example, so `include` it in {MANIFEST} to run it"
            ),
        }
    }
}

impl LayoutDetails {
    /// The paths that are left out for one reason.
    pub(crate) fn left_out_as(&self, reason: LeftOut) -> impl Iterator<Item = &str> {
        let matching = self.left_out.iter().filter(move |(_, why)| **why == reason);
        matching.map(|(path, _)| path.as_str())
    }
}
