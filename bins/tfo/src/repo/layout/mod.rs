//! The two ways in which a repository says what its root modules are.

mod free;
mod manifest;
mod projects;
mod search;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::google::ServiceAccount;
use hallpass_core::{Error, Result};
pub(super) use manifest::{Manifest, NAME as MANIFEST};
pub(super) use projects::INFRA;

use super::account::AccountKeys;
use crate::code::{FileInput, FolderCache, ValueSource};
use crate::disk::Glob;

pub(super) enum Layout {
    /// `infra/PROJECT/`, with a `config.json` in each.
    Projects,
    /// Modules anywhere, with a `tfo.toml` or as if with an empty one.
    Free(Box<Manifest>),
}

/// A root module as its layout describes it, before its code is evaluated.
#[derive(Default)]
pub(super) struct ModuleConfig {
    pub(super) name: String,
    /// From the repository's root.
    pub(super) path: String,
    pub(super) folder: PathBuf,
    /// The arguments that select it from the repository's root.
    pub(super) address: Vec<String>,
    /// Its name among its folder's instances, and its var-file.
    pub(super) instance: Option<(String, PathBuf)>,
    pub(super) service_account: Option<ServiceAccount>,
    pub(super) account_keys: AccountKeys,
    /// Why it has no account, if it has none.
    pub(super) no_account: Option<Error>,
    pub(super) token_folder: Option<PathBuf>,
    pub(super) workspace: Option<String>,
    pub(super) variables: Vec<ValueSource>,
    pub(super) backend_config: Vec<ValueSource>,
    /// The drafts that it is declared to run after. `None` when nothing is declared of its order.
    pub(super) after: Option<BTreeSet<usize>>,
    /// How to declare that.
    pub(super) order_advice: String,
    /// Its config, and the files that are declared to be its inputs.
    pub(super) inputs: Vec<FileInput>,
    pub(super) declares_inputs: bool,
    pub(super) is_protected: bool,
}

#[derive(Default)]
pub(super) struct Discovery {
    /// Sorted by name.
    pub(super) modules: Vec<ModuleConfig>,
    pub(super) details: LayoutDetails,
}

/// What a layout knows beyond its modules.
#[derive(Default)]
pub(super) struct LayoutDetails {
    /// None outside the `infra/` layout.
    pub(super) projects: BTreeMap<String, Project>,
    /// Warnings, each for runs that take a module at or below its folder.
    pub(super) notes: Vec<(PathBuf, String)>,
    /// Folders of code that nothing calls and that their place keeps from being roots.
    pub(super) left_out: Vec<String>,
    /// What names the files that make instances.
    pub(super) instance_globs: Vec<Glob>,
    pub(super) excluded: Vec<Glob>,
}

pub(super) struct Project {
    pub(super) folder: PathBuf,
    /// A bad config stops only the runs that include this project.
    pub(super) fault: Option<Error>,
}

impl Layout {
    /// The root of the repository around `here`, and its layout.
    pub(super) fn find(here: &Path) -> Result<(PathBuf, Self)> {
        if let Some(root) = here
            .ancestors()
            .find(|folder| folder.join(MANIFEST).symlink_metadata().is_ok())
        {
            return Ok((root.to_owned(), Self::Free(Manifest::load(root)?.into())));
        }
        let checkout = here.ancestors().find(|folder| folder.join(".git").exists());
        Ok(match projects::find_root(here, checkout) {
            Some(root) => (root.to_owned(), Self::Projects),
            None => (
                checkout.unwrap_or(here).to_owned(),
                Self::Free(Box::default()),
            ),
        })
    }

    pub(super) fn drafts(&self, root: &Path, cache: &FolderCache) -> Result<Discovery> {
        match self {
            Self::Projects => projects::drafts(root, cache),
            Self::Free(manifest) => free::drafts(manifest, root, cache),
        }
    }
}
