//! Which folders of code are root modules.

use std::collections::BTreeMap;
use std::path::PathBuf;

use hallpass_core::Result;

use super::patterns::Reader;
use crate::code::FolderCache;
use crate::disk;
use crate::repo::layout::discovery::LayoutDetails;
use crate::repo::layout::file_names::MANIFEST;
use crate::repo::layout::manifest::Table;
use crate::repo::layout::search::{Search, is_under};

/// A folder below one of these is no root, unless it has a backend or is included.
const NOT_ROOTS: [&str; 6] = ["modules", "examples", "test", "tests", "fixtures", "docs"];

impl Reader<'_> {
    /// Each root module's canonical folder, by its path.
    pub(super) fn roots(
        &self,
        cache: &FolderCache,
        details: &mut LayoutDetails,
    ) -> Result<BTreeMap<String, PathBuf>> {
        let (root, none) = (self.root, Table::default());
        let top = self.manifest.tables.first().unwrap_or(&none);
        let globs = |key, texts: &[String]| {
            texts
                .iter()
                .map(|text| self.glob(0, key, text))
                .collect::<Result<Vec<_>>>()
        };
        let (excluded, included) = (
            globs("exclude", &top.exclude)?,
            globs("include", &top.include)?,
        );
        let mut search = Search::new(root, cache);
        search.walk(root, |_| false)?;
        // These may be hidden, or behind a link.
        let starts = included
            .iter()
            .map(|glob| disk::tidy(&root.join(glob.fixed_start())));
        starts
            .filter(|start| start.starts_with(root) && start.is_dir())
            .try_for_each(|start| search.walk(&start, |_| false))?;

        let is_excluded = |path: &str| excluded.iter().any(|glob| glob.covers(path));
        details.notes = search.notes(
            |path, _| is_excluded(path),
            &format!("set `service_account` in {MANIFEST}"),
        );
        let paths = || {
            search
                .found
                .keys()
                .chain(search.ignored.iter().map(|(path, _)| path))
        };
        for (text, _) in top
            .exclude
            .iter()
            .zip(&excluded)
            .filter(|(_, glob)| !paths().any(|path| glob.covers(path)))
        {
            details.notes.push((
                root.to_owned(),
                self.no_match(0, "exclude", text).to_string(),
            ));
        }
        if let Some((text, _)) = top
            .include
            .iter()
            .zip(&included)
            .find(|(_, glob)| !search.found.keys().any(|path| glob.matches(path)))
        {
            return Err(self.no_match(0, "include", text));
        }
        let (called, mut roots) = (search.called(|_| true), BTreeMap::new());
        for (path, folder) in search.found.iter().filter(|(path, _)| !is_excluded(path)) {
            let is_free = !called.contains(&folder.path);
            if folder.has_backend()
                || is_free && !is_under(path, &NOT_ROOTS)
                || included.iter().any(|glob| glob.matches(path))
            {
                roots.insert(path.clone(), folder.path.clone());
            } else if is_free {
                details.left_out.push(path.clone());
            }
        }
        for path in &details.left_out {
            if let Some((parent, "test")) = path.rsplit_once('/')
                && !roots.contains_key(parent)
                && roots.keys().any(|other| {
                    other
                        .rsplit_once('/')
                        .is_some_and(|(above, _)| above == parent)
                })
            {
                details.notes.push((root.join(parent), format!("{path} is left out as a test, though its neighbours run; `include` or `exclude` it in {MANIFEST}")));
            }
        }
        details.excluded = excluded.iter().map(|glob| (**glob).clone()).collect();
        Ok(roots)
    }
}
