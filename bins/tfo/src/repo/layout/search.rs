//! Finds the folders of code below a folder, and which of them others call.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hallpass_core::Result;
use hallpass_core::internal::text;

use super::file_names::{CONFIG, MANIFEST};
use crate::code::{Dialect, Folder, FolderCache};
use crate::disk::{self, file_name};

pub(super) struct Search<'a> {
    root: &'a Path,
    cache: &'a FolderCache,
    visited: HashSet<PathBuf>,
    /// By path from the root.
    pub(super) found: BTreeMap<String, Rc<Folder>>,
    /// The path of each folder with files that seem meant for us and that we pass over, and why.
    pub(super) ignored: Vec<(String, Ignored)>,
}

#[derive(PartialEq)]
pub(super) enum Ignored {
    Config,
    /// It has a `tfo.toml`, and so is a repository of its own.
    Nested,
    TofuFiles,
    Unlisted(String),
}

impl<'a> Search<'a> {
    pub(super) fn new(root: &'a Path, cache: &'a FolderCache) -> Self {
        Self {
            root,
            cache,
            visited: HashSet::new(),
            found: BTreeMap::new(),
            ignored: Vec::new(),
        }
    }

    /// `follows` says of a link's target whether to go there.
    pub(super) fn walk(&mut self, start: &Path, follows: impl Fn(&Path) -> bool) -> Result<()> {
        let mut pending = vec![(start.to_owned(), disk::real(start))];
        while let Some((folder, real)) = pending.pop() {
            if !self.visited.insert(real.clone()) {
                continue;
            }
            let path = disk::relative(&folder, self.root);
            let listing = match disk::list(&real) {
                Ok(listing) => listing,
                Err(error) if folder == start => return Err(error),
                Err(error) => {
                    self.ignored
                        .push((path, Ignored::Unlisted(error.to_string())));
                    continue;
                }
            };
            let has = |name| listing.files.iter().any(|file| file.ends_with(name));
            if has(MANIFEST) && real != self.root {
                self.ignored.push((path, Ignored::Nested));
                continue;
            }
            if has(CONFIG) && names_an_account(&real.join(CONFIG)) {
                self.ignored.push((path.clone(), Ignored::Config));
            }
            if !self.cache.dialect.code_files(&listing.files).is_empty() {
                self.found
                    .insert(path, self.cache.listed(&real, &listing.files));
            } else if !Dialect::OpenTofu.code_files(&listing.files).is_empty() {
                self.ignored.push((path, Ignored::TofuFiles));
            }
            for inner in listing
                .folders
                .into_iter()
                .rev()
                .filter(|inner| !inner.ends_with("node_modules"))
            {
                let target = inner.is_symlink().then(|| disk::real(&inner));
                if target.as_deref().is_none_or(&follows) {
                    pending.push((folder.join(file_name(&inner)), target.unwrap_or(inner)));
                }
            }
        }
        Ok(())
    }

    /// Every folder that is called, at any depth, from those whose path `counts`.
    pub(super) fn called(&self, counts: impl Fn(&str) -> bool) -> HashSet<PathBuf> {
        let mut pending: Vec<_> = self
            .found
            .iter()
            .filter(|(path, _)| counts(path))
            .map(|(_, folder)| folder.clone())
            .collect();
        let mut called = HashSet::new();
        while let Some(folder) = pending.pop() {
            let fresh = folder
                .local_calls
                .values()
                .filter(|&child| called.insert(child.clone()));
            pending.extend(fresh.map(|child| self.cache.folder(child)));
        }
        called
    }

    /// A warning for each ignored folder, with the folder whose modules it concerns.
    pub(super) fn notes(
        &self,
        is_expected: impl Fn(&str, &Ignored) -> bool,
        instead: &str,
    ) -> Vec<(PathBuf, String)> {
        let note = |(path, why): &(String, Ignored)| match why {
            Ignored::Config => (
                disk::real(&self.root.join(path)),
                format!("{path}/{CONFIG} is ignored; {instead}"),
            ),
            Ignored::Nested => (
                self.root.to_owned(),
                format!("{path} is left out, since it has its own {MANIFEST}; run tfo there"),
            ),
            Ignored::TofuFiles => (
                self.root.to_owned(),
                format!(
                    "{path} is left out, since Terraform ignores .tofu files; set TFO_TERRAFORM=tofu to run it"
                ),
            ),
            Ignored::Unlisted(error) => (self.root.to_owned(), error.clone()),
        };
        self.ignored
            .iter()
            .filter(|(path, why)| !is_expected(path, why))
            .map(note)
            .collect()
    }
}

/// Many a module has a `config.json` of its own, which is no concern of ours.
fn names_an_account(file: &Path) -> bool {
    let json = file.is_file().then(|| text::read(file).ok()).flatten();
    json.and_then(|json| serde_json::from_str::<serde_json::Value>(&json).ok())
        .is_some_and(|json| json["service_account"].is_string())
}

/// Whether any folder on `path` has one of `names`.
pub(super) fn is_under(path: &str, names: &[&str]) -> bool {
    path.split('/').any(|name| names.contains(&name))
}
