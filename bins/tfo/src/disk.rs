//! Folders, paths and globs.

use std::path::{Component, Path, PathBuf};

use globset::{GlobBuilder, GlobMatcher};
use hallpass_core::{Error, ErrorKind, Result};

/// A folder's files and subfolders, sorted.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) folders: Vec<PathBuf>,
}

pub(crate) fn list(folder: &Path) -> Result<Listing> {
    list_entries(folder, false)
}

fn list_entries(folder: &Path, with_hidden: bool) -> Result<Listing> {
    let read = || -> std::io::Result<Listing> {
        let mut listing = Listing::default();
        for entry in std::fs::read_dir(folder)? {
            let (entry, Listing { files, folders }) = (entry?, &mut listing);
            if with_hidden || !entry.file_name().as_encoded_bytes().starts_with(b".") {
                let (kind, path) = (entry.file_type()?, entry.path());
                let is_folder = kind.is_dir() || kind.is_symlink() && path.is_dir();
                (if is_folder { folders } else { files }).push(path);
            }
        }
        listing.files.sort();
        listing.folders.sort();
        Ok(listing)
    };
    read().map_err(|error| {
        Error::new(
            ErrorKind::Io,
            format!("can't list {}: {error}", folder.display()),
            "check its permissions",
        )
    })
}

pub(crate) fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

/// Resolves `.` and `..` without the disk, for a path that may not exist.
pub(crate) fn tidy(path: &Path) -> PathBuf {
    let mut tidy = PathBuf::new();
    for part in path.components() {
        match (part, tidy.components().next_back()) {
            (Component::CurDir, _) | (Component::ParentDir, Some(Component::RootDir)) => {}
            (Component::ParentDir, Some(Component::Normal(_))) => drop(tidy.pop()),
            _ => tidy.push(part),
        }
    }
    tidy
}

/// As [`tidy`], for a string. An empty result is `.`.
pub(crate) fn clean(path: &str) -> String {
    match tidy(Path::new(path)).to_string_lossy() {
        empty if empty.is_empty() => ".".to_owned(),
        path => path.into_owned(),
    }
}

/// An absolute path with its links followed, as far as it exists.
pub(crate) fn real(path: &Path) -> PathBuf {
    let resolved = path.ancestors().find_map(|start| {
        Some(
            start
                .canonicalize()
                .ok()?
                .join(path.strip_prefix(start).ok()?),
        )
    });
    tidy(resolved.as_deref().unwrap_or(path))
}

/// The relative path from the folder `from` to `to`. Both must be absolute, with no `.` or `..`.
pub(crate) fn relative(to: &Path, from: &Path) -> String {
    let shared = to
        .components()
        .zip(from.components())
        .take_while(|(a, b)| a == b)
        .count();
    let up = from.components().skip(shared).map(|_| Component::ParentDir);
    clean(
        &up.chain(to.components().skip(shared))
            .collect::<PathBuf>()
            .to_string_lossy(),
    )
}

/// Each symbolic link that is followed to resolve the absolute `path`, and then the resolved path.
pub(crate) fn links_and_target(path: &Path) -> Vec<PathBuf> {
    let (mut found, mut path) = (Vec::new(), path.to_owned());
    // Linux follows at most 40 links.
    for _ in 0..40 {
        let Some(link) = path.ancestors().filter(|start| start.is_symlink()).last() else {
            break;
        };
        let (Some(folder), Ok(target), Ok(rest)) =
            (link.parent(), link.read_link(), path.strip_prefix(link))
        else {
            break;
        };
        found.push(tidy(link));
        path = folder
            .join(target)
            .components()
            .chain(rest.components())
            .collect();
    }
    found.push(tidy(&path));
    found
}

/// A glob for relative paths. `*` doesn't match a slash, and `a/**` also matches `a` itself.
#[derive(Clone, Debug)]
pub(crate) struct Glob {
    text: String,
    /// None are needed when the text has no wildcard.
    matchers: Vec<GlobMatcher>,
}

const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '\\'];

impl Glob {
    /// The error says what is wrong with the pattern.
    pub(crate) fn new(pattern: &str) -> std::result::Result<Self, String> {
        let text = clean(pattern);
        // Limit the size first. `globset` recurses on braces, and can't return an error for a
        // pattern that is too large to compile.
        if text.len() > 4096 || text.matches('{').count() > 16 {
            return Err("it is too long".to_owned());
        }
        let forms = [Some(text.as_str()), text.strip_suffix("/**")]
            .into_iter()
            .flatten();
        let matchers = forms.filter(|_| text.contains(WILDCARDS)).map(|form| {
            let glob = GlobBuilder::new(form).literal_separator(true).build();
            glob.map(|glob| glob.compile_matcher())
                .map_err(|error| error.kind().to_string())
        });
        let matchers = matchers.collect::<std::result::Result<_, _>>()?;
        Ok(Self { text, matchers })
    }

    /// The one path that it matches, if it has no wildcard.
    pub(crate) fn as_literal(&self) -> Option<&str> {
        self.matchers.is_empty().then_some(&self.text)
    }

    pub(crate) fn matches(&self, path: &str) -> bool {
        self.text == path || self.matchers.iter().any(|matcher| matcher.is_match(path))
    }

    /// Whether it matches `path` or a folder above it.
    pub(crate) fn covers(&self, path: &str) -> bool {
        self.matches(path)
            || path
                .match_indices('/')
                .any(|(end, _)| self.matches(&path[..end]))
    }

    /// The leading part of the pattern that has no wildcard: `a/b` for `a/b/*.json`.
    pub(crate) fn fixed_start(&self) -> PathBuf {
        Path::new(&self.text)
            .iter()
            .take_while(|name| !name.to_string_lossy().contains(WILDCARDS))
            .collect()
    }

    /// Whether the folders have a wildcard and the file name has none, as in
    /// `envs/*/terraform.tfvars`.
    pub(crate) fn names_one_file_in_many_folders(&self) -> bool {
        self.text
            .rsplit_once('/')
            .is_some_and(|(folders, file)| folders.contains(WILDCARDS) && !file.contains(WILDCARDS))
    }

    /// The files that it matches, as sorted paths from `base`. Wildcards skip hidden files and folders.
    pub(crate) fn files(&self, base: &Path) -> Vec<String> {
        self.search(base, false, &|| true).unwrap_or_default()
    }

    /// Like [`Self::files`], but includes hidden files. It calls `proceed` before each entry, and
    /// returns `None` if that is false.
    pub(crate) fn all_files(&self, base: &Path, proceed: &dyn Fn() -> bool) -> Option<Vec<String>> {
        self.search(base, true, proceed)
    }

    fn search(
        &self,
        base: &Path,
        with_hidden: bool,
        proceed: &dyn Fn() -> bool,
    ) -> Option<Vec<String>> {
        let start = base.join(self.fixed_start());
        let open_names = Path::new(&self.text).iter().count() - self.fixed_start().iter().count();
        let levels = if self.text.contains("**") {
            32
        } else {
            open_names
        };
        let (mut found, mut folders) = (
            Vec::from_iter(start.is_file().then(|| start.clone())),
            vec![start],
        );
        let mut followed = std::collections::HashSet::new();
        for _ in 0..levels {
            for folder in std::mem::take(&mut folders) {
                let listing = list_entries(&folder, with_hidden).unwrap_or_default();
                if !listing
                    .files
                    .iter()
                    .chain(&listing.folders)
                    .all(|_| proceed())
                {
                    return None;
                }
                found.extend(listing.files);
                // Follow each symbolic link only once, since links may form a loop.
                folders.extend(
                    listing
                        .folders
                        .into_iter()
                        .filter(|inner| !inner.is_symlink() || followed.insert(real(inner))),
                );
            }
        }
        let names = found.iter().map(|file| {
            file.strip_prefix(base)
                .unwrap_or(file)
                .to_string_lossy()
                .into_owned()
        });
        let mut names: Vec<_> = names.filter(|name| self.matches(name)).collect();
        names.sort();
        Some(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stays_within_a_name_and_two_take_in_the_folder_itself() {
        let paths = ["a", "a/b", "a/b/c", "ab"];
        let matched = |pattern| paths.map(|path| Glob::new(pattern).unwrap().matches(path));
        assert_eq!(matched("./a/"), [true, false, false, false]);
        assert_eq!(matched("a/*"), [false, true, false, false]);
        assert_eq!(matched("a/**"), [true, true, true, false]);
        assert_eq!(matched("{ab,a/b}"), [false, true, false, true]);
        assert_eq!(
            paths.map(|path| Glob::new("a").unwrap().covers(path)),
            [true, true, true, false]
        );
    }

    #[test]
    fn paths_are_tidied_and_made_relative_without_the_disk() {
        assert_eq!(
            ["a/./b/..", "../a/../../b", "/../a", "a/.."].map(clean),
            ["a", "../../b", "/a", "."]
        );
        assert_eq!(relative(Path::new("/a/b/c"), Path::new("/a/d")), "../b/c");
        assert_eq!(relative(Path::new("/a"), Path::new("/a")), ".");
    }
}
