//! Which folders of code are root modules.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hallpass_core::Result;

use super::patterns::Reader;
use crate::code::FolderCache;
use crate::disk::{self, Glob};
use crate::repo::layout::discovery::{LayoutDetails, LeftOut};
use crate::repo::layout::file_names::MANIFEST;
use crate::repo::layout::manifest::Table;
use crate::repo::layout::search::{Search, is_under};

/// A folder below one of these isn't a root module, unless it has a backend or `include` names it.
const NOT_ROOTS: [&str; 6] = ["modules", "examples", "test", "tests", "fixtures", "docs"];

/// Each root module's canonical folder, by its path.
type Roots = BTreeMap<String, PathBuf>;

impl Reader<'_> {
    /// Searches the repository, and notes in `details` what is left out.
    pub(super) fn roots(&self, cache: &FolderCache, details: &mut LayoutDetails) -> Result<Roots> {
        let (root, none) = (self.root, Table::default());
        let top = self.manifest.tables.first().unwrap_or(&none);
        let globs = |key, texts: &[String]| -> Result<Vec<Glob>> {
            let glob = |text: &String| self.glob(0, key, text).map(|glob| (*glob).clone());
            texts.iter().map(glob).collect()
        };
        let excluded = globs("exclude", &top.exclude)?;
        let included = globs("include", &top.include)?;
        let mut search = Search::new(root, cache);
        search.walk(root, |_| false)?;
        for (text, glob) in top.include.iter().zip(&included) {
            // The first walk skips hidden folders and links, which `include` may name.
            let start = disk::tidy(&root.join(glob.fixed_start()));
            if start.starts_with(root) && start.is_dir() {
                search.walk(&start, |_| false)?;
            }
            if !search.found.keys().any(|path| glob.matches(path)) {
                return Err(self.no_match(0, "include", text));
            }
        }

        let is_excluded = |path: &str| excluded.iter().any(|glob| glob.covers(path));
        let (called, terragrunt) = (search.called(|_| true), search.terragrunt_folders());
        let mut roots = Roots::new();
        for (path, folder) in search.found.iter().filter(|(path, _)| !is_excluded(path)) {
            let is_included = included.iter().any(|glob| glob.matches(path));
            let left_out = match self.root_setting(path)? {
                Some(false) => Some(LeftOut::Configured),
                Some(true) => None,
                None if is_included => None,
                None if terragrunt.contains(path) => Some(LeftOut::Terragrunt),
                None if folder.has_backend() => None,
                None if called.contains(&folder.path) => continue,
                None => is_under(path, &NOT_ROOTS).then_some(LeftOut::ByFolderName),
            };
            match left_out {
                Some(reason) => details.left_out.extend([(path.clone(), reason)]),
                None => roots.extend([(path.clone(), folder.path.clone())]),
            }
        }

        let config_advice = format!("set `service_account` in {MANIFEST}");
        search.add_notes(details, |path, _| is_excluded(path), &config_advice);
        for (text, glob) in top.exclude.iter().zip(&excluded) {
            let ignored = search.ignored.iter().map(|(path, _)| path);
            if !search
                .found
                .keys()
                .chain(ignored)
                .any(|path| glob.covers(path))
            {
                let note = self.no_match(0, "exclude", text).to_string();
                details.notes.push((root.to_owned(), note));
            }
        }
        self.note_test_environments(&roots, details);
        details.excluded = excluded;
        Ok(roots)
    }

    /// The value of `root` in the last `[[modules]]` entry that matches `path` and sets that key.
    fn root_setting(&self, path: &str) -> Result<Option<bool>> {
        for (index, table) in self.manifest.tables.iter().enumerate().rev() {
            if let (Some(pattern), Some(is_root)) = (&table.matching, table.root)
                && self.glob(index, "match", pattern)?.matches(path)
            {
                return Ok(Some(is_root));
            }
        }
        Ok(None)
    }

    /// Warns about a folder such as `envs/test` that was skipped because of its name. If its
    /// sibling folders are root modules, it may be a real environment too.
    fn note_test_environments(&self, roots: &Roots, details: &mut LayoutDetails) {
        let has_root_in = |parent: &str| {
            let mut parents = roots.keys().filter_map(|path| path.rsplit_once('/'));
            parents.any(|(above, _)| above == parent)
        };
        let note = |path: &str| {
            let parent = path.strip_suffix("/test")?;
            let text = format!(
                "{path} is left out as a test, though its neighbours run; `include` or `exclude` it in {MANIFEST}"
            );
            (!roots.contains_key(parent) && has_root_in(parent))
                .then(|| (self.root.join(parent), text))
        };
        let notes: Vec<_> = details
            .left_out_as(LeftOut::ByFolderName)
            .filter_map(note)
            .collect();
        details.notes.extend(notes);
    }
}
