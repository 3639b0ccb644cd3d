//! The repository on disk: its root modules, their settings, and the order between them.
//!
//! Each layout gives [`layout::ModuleConfig`]s, which become one [`Inventory`]. Outside this folder, nothing
//! knows which layout a repository has.

mod account;
mod changed;
mod clash;
mod data_dir;
pub(crate) mod git;
mod graph;
mod layout;
mod link;
mod load;
mod model;
mod select;

use std::path::{Path, PathBuf};

pub(crate) use account::{AccountConfig, GENERATED};
pub(crate) use clash::shared_state;
pub(crate) use graph::Graph;
use hallpass_core::{Error, ErrorKind, Result};
pub(crate) use layout::{INFRA, Layout, MANIFEST};
pub(crate) use load::Invocation;
pub(crate) use model::{Inventory, Module};
pub(crate) use select::{Selected, Selection};

/// Where things are. Both paths are canonical.
pub(crate) struct Repository {
    pub(crate) root: PathBuf,
    pub(crate) here: PathBuf,
    pub(crate) layout: Layout,
}

impl Repository {
    pub(crate) fn find() -> Result<Self> {
        let here = std::env::current_dir().and_then(|here| here.canonicalize());
        Self::around(here.map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("can't find the current folder: {error}"),
                "run this in the repository",
            )
        })?)
    }

    pub(crate) fn around(here: PathBuf) -> Result<Self> {
        let (root, layout) = Layout::find(&here)?;
        Ok(Self { root, here, layout })
    }

    /// A path as people know it, from the repository's root.
    pub(crate) fn short<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap_or(path)
    }
}
