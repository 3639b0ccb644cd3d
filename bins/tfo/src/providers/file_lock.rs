//! Locks between threads and between runs, which the system releases when their holder dies.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use hallpass_core::internal::files;

pub(super) struct FileLock(File);

/// Opens the file or folder to lock. A missing file is made.
fn open(path: &Path) -> io::Result<File> {
    if path.is_dir() {
        return File::open(path);
    }
    let _ = path.parent().map(files::create_folder);
    files::private_options().read(true).create(true).open(path)
}

impl FileLock {
    /// A lock that many can hold at once. `None` if the file system doesn't allow it.
    pub(super) fn shared(path: &Path) -> Option<Self> {
        let file = open(path).ok()?;
        file.lock_shared().ok().map(|()| Self(file))
    }

    pub(super) fn try_exclusive(path: &Path) -> Result<Self, TryLockError> {
        let file = open(path).map_err(TryLockError::Error)?;
        file.try_lock().map(|()| Self(file))
    }

    /// Tries for as long as `keep_waiting` says. `None` after that, or if the file system doesn't
    /// allow the lock.
    pub(super) fn exclusive(path: &Path, mut keep_waiting: impl FnMut() -> bool) -> Option<Self> {
        loop {
            match Self::try_exclusive(path) {
                Err(TryLockError::WouldBlock) if keep_waiting() => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                result => return result.ok(),
            }
        }
    }
}

impl Drop for FileLock {
    // Unlock explicitly. Closing the file wouldn't release the lock while a child process that is
    // being spawned still has a copy of the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}
