//! Which layout a repository has, and where its root is.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::discovery::Discovery;
use super::file_names::{INFRA, MANIFEST};
use super::manifest::Manifest;
use super::{free, projects};
use crate::code::FolderCache;
use crate::warnings::short_list;

pub(crate) enum Layout {
    /// `infra/PROJECT/`, with a `config.json` in each.
    Projects,
    /// Modules anywhere in the repository. With no `tfo.toml`, the manifest is empty.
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

    /// Finds the root modules below `root`, and the config of each.
    pub(crate) fn discover(&self, root: &Path, cache: &FolderCache) -> Result<Discovery> {
        match self {
            Self::Free(manifest) => free::discover(manifest, root, cache),
            Self::Projects => {
                let mut found = projects::discover(root, cache)?;
                let note = note_of_roots_outside(&found, root, cache);
                found
                    .details
                    .notes
                    .extend(note.map(|note| (root.to_owned(), note)));
                Ok(found)
            }
        }
    }
}

/// A warning about the root modules outside `infra/`, if there are any. It is given only when no
/// project has a config, since the repository may then not be meant to have this layout.
fn note_of_roots_outside(inside: &Discovery, root: &Path, cache: &FolderCache) -> Option<String> {
    if inside
        .modules
        .iter()
        .any(|module| module.service_account.is_some())
    {
        return None;
    }
    let taken: HashSet<_> = inside.modules.iter().map(|module| &module.folder).collect();
    let all = free::discover(&Manifest::default(), root, cache)
        .ok()?
        .modules;
    let outside = all.iter().filter(|module| !taken.contains(&module.folder));
    let paths: Vec<_> = outside.map(|module| &module.path).collect();
    (!paths.is_empty()).then(|| {
        format!("only {INFRA}/PROJECT/ is searched, which leaves out root modules such as {}; run `tfo setup` to take the whole repository", short_list(&paths))
    })
}
