//! A private view of the file system in which a few files are replaced.
//!
//! The folders that are to change, and those above them, are made again under a scratch folder.
//! Every other entry in them is a link to the real one. So relative paths work as they always do,
//! and nothing is written into the repository.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use hallpass_core::Result;
use hallpass_core::internal::files;

use crate::terraform::write_scratch;

pub(super) struct Overlay {
    root: PathBuf,
}

impl Overlay {
    /// `root` is a new path in a private folder, and `folders` are canonical.
    pub(super) fn new<'a>(root: PathBuf, folders: impl Iterator<Item = &'a Path>) -> Result<Self> {
        let overlay = Self { root };
        let remade: BTreeSet<_> = folders.flat_map(Path::ancestors).collect();
        for folder in &remade {
            let copy = overlay.path(folder);
            fs::create_dir_all(&copy).map_err(|error| files::unwritable(&copy, &error))?;
            // A folder above the repository may be one that can't be listed.
            for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
                let (real, link) = (entry.path(), copy.join(entry.file_name()));
                if !remade.contains(real.as_path()) {
                    symlink(&real, &link).map_err(|error| files::unwritable(&link, &error))?;
                }
            }
        }
        Ok(overlay)
    }

    /// Where the absolute path `real` is in the overlay.
    pub(super) fn path(&self, real: &Path) -> PathBuf {
        let names = real.components();
        let names = names.filter(|part| matches!(part, Component::Normal(_)));
        self.root.join(names.collect::<PathBuf>())
    }

    /// Replaces `file` in the overlay with these contents. It must be in one of the folders that
    /// were given to `new`, or the write would follow a link to the real folder.
    pub(super) fn write(&self, file: &Path, contents: &str) -> Result<()> {
        let path = self.path(file);
        files::remove(&path)?;
        write_scratch(&path, contents.as_bytes())
    }
}

#[cfg(unix)]
fn symlink(real: &Path, link: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(real, link)
}

#[cfg(windows)]
fn symlink(real: &Path, link: &Path) -> io::Result<()> {
    match real.is_dir() {
        true => std::os::windows::fs::symlink_dir(real, link),
        false => std::os::windows::fs::symlink_file(real, link),
    }
}
