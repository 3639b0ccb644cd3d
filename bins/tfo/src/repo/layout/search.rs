//! Finds the folders of Terraform code below a folder, and which of them are called as child
//! modules.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hallpass_core::Result;
use hallpass_core::internal::text;

use super::discovery::{LayoutDetails, LeftOut};
use super::file_names::{CONFIG, MANIFEST};
use super::terragrunt;
use crate::code::terragrunt::is_unit_file;
use crate::code::{Dialect, Folder, FolderCache};
use crate::disk::{self, file_name};

pub(super) struct Search<'a> {
    root: &'a Path,
    cache: &'a FolderCache,
    visited: HashSet<PathBuf>,
    /// Each folder of Terraform code, by its path from the root.
    pub(super) found: BTreeMap<String, Rc<Folder>>,
    /// The path of each folder that is skipped although it seems meant for `tfo`, and why.
    pub(super) ignored: Vec<(String, Ignored)>,
    /// Files that may be Terragrunt's.
    hcl_files: Vec<PathBuf>,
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
            hcl_files: Vec::new(),
        }
    }

    /// Searches `start` and all below it. A link to a folder is followed if `follows` accepts its target.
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
            let is_hcl =
                |file: &&PathBuf| file_name(file).trim_end_matches(".json").ends_with(".hcl");
            self.hcl_files
                .extend(listing.files.iter().filter(is_hcl).cloned());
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

    /// Every folder that is called as a module, at any depth, by a folder whose path `counts` accepts.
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

    /// The paths of the folders that Terragrunt runs.
    pub(super) fn terragrunt_folders(&self) -> BTreeSet<String> {
        terragrunt::folders(&self.found, &self.hcl_files)
    }

    /// Adds a warning to `details` for each ignored folder, unless `is_expected` accepts it, and a
    /// single warning for all the folders that Terragrunt runs. `config_advice` says what to use in
    /// place of an ignored `config.json`.
    pub(super) fn add_notes(
        &self,
        details: &mut LayoutDetails,
        is_expected: impl Fn(&str, &Ignored) -> bool,
        config_advice: &str,
    ) {
        let everywhere = |text| (self.root.to_owned(), text);
        for (path, why) in self
            .ignored
            .iter()
            .filter(|(path, why)| !is_expected(path, why))
        {
            details.notes.push(match why {
                Ignored::Config => (
                    disk::real(&self.root.join(path)),
                    format!("{path}/{CONFIG} is ignored; {config_advice}"),
                ),
                Ignored::Nested => everywhere(format!(
                    "{path} is left out, since it has its own {MANIFEST}; run tfo there"
                )),
                Ignored::TofuFiles => {
                    details.left_out.insert(path.clone(), LeftOut::TofuFiles);
                    everywhere(LeftOut::TofuFiles.advice(path))
                }
                Ignored::Unlisted(error) => everywhere(error.clone()),
            });
        }
        let first = details.left_out_as(LeftOut::Terragrunt).next();
        let note = first.map(|path| everywhere(LeftOut::Terragrunt.advice(path)));
        details.notes.extend(note);
        // A Terragrunt unit usually has no Terraform code of its own. It is recorded anyway, so
        // that someone who tries to run it is told why it is left out.
        let unit_files = self.hcl_files.iter().filter(|file| is_unit_file(file));
        for unit in unit_files.filter_map(|file| file.parent()) {
            let path = disk::relative(unit, self.root);
            if !self.found.contains_key(&path) {
                details.left_out.insert(path, LeftOut::Terragrunt);
            }
        }
    }
}

/// Whether a `config.json` looks like tfo's. Many modules have an unrelated file of that name.
fn names_an_account(file: &Path) -> bool {
    let json = file.is_file().then(|| text::read(file).ok()).flatten();
    json.and_then(|json| serde_json::from_str::<serde_json::Value>(&json).ok())
        .is_some_and(|json| json["service_account"].is_string())
}

/// Whether any folder on `path` has one of `names`.
pub(super) fn is_under(path: &str, names: &[&str]) -> bool {
    path.split('/').any(|name| names.contains(&name))
}
