//! What a layout reports: each root module's config, and what it passed over.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use hallpass_core::Error;
use hallpass_core::google::ServiceAccount;

use crate::code::{FileInput, ValueSource};
use crate::disk::Glob;
use crate::repo::account::AccountKeys;

/// A root module as its layout describes it, before its code is evaluated.
#[derive(Default)]
pub(crate) struct ModuleConfig {
    pub(crate) name: String,
    /// From the repository's root.
    pub(crate) path: String,
    pub(crate) folder: PathBuf,
    /// The arguments that select it from the repository's root.
    pub(crate) address: Vec<String>,
    /// Its name among its folder's instances, and its var-file.
    pub(crate) instance: Option<(String, PathBuf)>,
    pub(crate) service_account: Option<ServiceAccount>,
    pub(in crate::repo) account_keys: AccountKeys,
    /// Why it has no account, if it has none.
    pub(crate) no_account: Option<Error>,
    pub(crate) token_folder: Option<PathBuf>,
    pub(crate) workspace: Option<String>,
    pub(crate) variables: Vec<ValueSource>,
    pub(crate) backend_config: Vec<ValueSource>,
    /// The drafts that it is declared to run after. `None` when nothing is declared of its order.
    pub(crate) after: Option<BTreeSet<usize>>,
    /// How to declare that.
    pub(crate) order_advice: String,
    /// Its config, and the files that are declared to be its inputs.
    pub(crate) inputs: Vec<FileInput>,
    pub(crate) declares_inputs: bool,
    pub(crate) is_protected: bool,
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

/// What a layout knows beyond its modules.
#[derive(Default)]
pub(crate) struct LayoutDetails {
    /// None outside the `infra/` layout.
    pub(crate) projects: BTreeMap<String, Project>,
    /// Warnings, each for runs that take a module at or below its folder.
    pub(crate) notes: Vec<(PathBuf, String)>,
    /// Folders of code that nothing calls and that their place keeps from being roots.
    pub(crate) left_out: Vec<String>,
    /// What names the files that make instances.
    pub(crate) instance_globs: Vec<Glob>,
    pub(crate) excluded: Vec<Glob>,
}

pub(crate) struct Project {
    pub(crate) folder: PathBuf,
    /// A bad config stops only the runs that include this project.
    pub(crate) fault: Option<Error>,
}
