//! Which layout a repository has, and where its root is.

use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::discovery::Discovery;
use super::file_names::MANIFEST;
use super::manifest::Manifest;
use super::{free, projects};
use crate::code::FolderCache;

pub(crate) enum Layout {
    /// `infra/PROJECT/`, with a `config.json` in each.
    Projects,
    /// Modules anywhere, with a `tfo.toml` or as if with an empty one.
    Free(Box<Manifest>),
}

impl Layout {
    /// The root of the repository around `here`, and its layout.
    pub(crate) fn find(here: &Path) -> Result<(PathBuf, Self)> {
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

    pub(crate) fn discover(&self, root: &Path, cache: &FolderCache) -> Result<Discovery> {
        match self {
            Self::Projects => projects::discover(root, cache),
            Self::Free(manifest) => free::discover(manifest, root, cache),
        }
    }
}
