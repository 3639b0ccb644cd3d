//! Private files on Unix: mode 0600, and 0700 for a folder.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Options to open a file for writing. A file that they create has mode 0600.
pub fn private_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

/// Creates a file that must not exist yet.
pub(in crate::internal) fn create_file(path: &Path) -> io::Result<File> {
    private_options().create_new(true).open(path)
}

/// Creates a folder and its missing parents.
pub(in crate::internal) fn create_folders(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).recursive(true).create(path)
}
