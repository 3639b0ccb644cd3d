//! Noticing that the config, or a file that it names, has changed.
//!
//! The files are polled by path. Polling notices when Kubernetes swaps a symlink in that path, and
//! works on file systems that send no change events.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use hallpass_core::{Context, Result};

use crate::config::Config;

/// The metadata that changes whenever a file is written or replaced.
#[derive(PartialEq, Eq)]
struct Stamp {
    length: u64,
    modified: Option<SystemTime>,
    /// The inode, and when that last changed.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

/// The stamp of each file. A missing file has none. Neither has a pipe, which can be read only
/// once.
type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

#[derive(Default)]
pub(super) struct WatchedFiles {
    /// The stamps of the loaded files. Each was taken before its file was read, so that no change
    /// is missed.
    loaded: Stamps,
    /// The stamps at the last poll.
    seen: Stamps,
}

impl WatchedFiles {
    /// Loads the config. From then on it and its files are watched, whether or not they are usable.
    pub(super) fn load(&mut self, cx: &Context, path: &Path) -> Result<Config> {
        let own = stamp(path.to_owned());
        self.loaded = self.poll();
        let config = Config::load(cx, path);
        if let Ok(config) = &config {
            self.loaded = config.files(cx).into_iter().map(stamp).collect();
        }
        self.loaded.extend([own]);
        config
    }

    /// Whether the files have changed since they were loaded, but not since the last poll. Waiting
    /// for them to settle matters, because a half-written config can be valid and yet lack a
    /// restriction.
    pub(super) fn has_stable_change(&mut self) -> bool {
        let now = self.poll();
        let before = std::mem::replace(&mut self.seen, now);
        self.seen == before && self.seen != self.loaded
    }

    fn poll(&self) -> Stamps {
        self.loaded.keys().cloned().map(stamp).collect()
    }
}

fn stamp(path: PathBuf) -> (PathBuf, Option<Stamp>) {
    #[cfg(unix)]
    use std::os::unix::fs::MetadataExt;
    let file = path.metadata().ok().filter(|found| found.is_file());
    let stamp = file.map(|file| Stamp {
        length: file.len(),
        modified: file.modified().ok(),
        #[cfg(unix)]
        inode: (file.ino(), file.ctime(), file.ctime_nsec()),
    });
    (path, stamp)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_still_being_written_is_not_loaded() {
        let folder = tempfile::tempdir().unwrap();
        let (path, cx) = (
            folder.path().join("gate.toml"),
            Context::from_vars([("", ""); 0]),
        );
        let mut watched = WatchedFiles::default();
        assert!(watched.load(&cx, &path).is_err());
        let looks = ["a", "ab", "abc"].map(|text| {
            std::fs::write(&path, text).unwrap();
            watched.has_stable_change()
        });
        assert_eq!((looks, watched.has_stable_change()), ([false; 3], true));
        assert!(watched.load(&cx, &path).is_err());
        assert!(!watched.has_stable_change());
    }
}
