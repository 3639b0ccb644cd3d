//! The files that were recorded from each release.

use std::path::PathBuf;

use crate::support::repository;

/// The folder of the first release.
pub(crate) const FIRST: &str = "0.1.0";
/// The folder of the second, which is named after its commit because it kept the version 0.1.0.
pub(crate) const SECOND: &str = "b33c405";
pub(crate) const RELEASES: [&str; 2] = [FIRST, SECOND];

pub(crate) fn recorded(release: &str, path: &str) -> PathBuf {
    let folder = repository().join("harness/tests/released");
    folder.join(release).join(path)
}

pub(crate) fn read(release: &str, path: &str) -> String {
    std::fs::read_to_string(recorded(release, path)).unwrap()
}
