//! An exclusive lock between processes. The system releases it when its holder dies.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use super::io_error::unwritable;
use super::private::private_options;
use crate::{Context, Error, ErrorKind, Result, vars};

/// The default wait. It is longer than a working process takes to mint any token.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(90);

/// A held lock, which is released when dropped.
#[derive(Debug)]
pub struct Lock(File);

impl Lock {
    /// Takes the lock at `path`, a file that is never renamed or removed. The error is
    /// [`ErrorKind::Io`] when the file can't be made, and [`ErrorKind::Unavailable`] when another
    /// process kept the lock past the deadline.
    pub fn acquire(cx: &Context, path: &Path) -> Result<Self> {
        let file = private_options()
            .create(true)
            .open(path)
            .map_err(|error| unwritable(path, &error))?;
        let timeout = cx.budget(cx.seconds(vars::LOCK_TIMEOUT, DEFAULT_TIMEOUT)?);
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(error)) => return Err(unwritable(path, &error)),
                Err(TryLockError::WouldBlock) if started.elapsed() >= timeout => {
                    return Err(Error::new(
                        ErrorKind::Unavailable,
                        format!("timed out waiting for the lock {}", path.display()),
                        "another process holds it: let that finish or stop it, then try again",
                    ));
                }
                // The standard library can't wait for a lock with a timeout, so poll: quickly at
                // first, then less often.
                Err(TryLockError::WouldBlock) => std::thread::sleep(
                    (started.elapsed() / 4)
                        .clamp(Duration::from_millis(1), Duration::from_millis(50)),
                ),
            }
        }
    }
}

impl Drop for Lock {
    // Unlock explicitly. Closing the file doesn't release the lock while a child process that is
    // being spawned shares the descriptor.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_lock_times_out_by_name_and_a_released_one_is_free() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("x.lock");
        let cx = Context::from_vars([("", ""); 0]).with_deadline(Duration::ZERO);
        let held = Lock::acquire(&cx, &path).unwrap();
        let error = Lock::acquire(&cx, &path).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
        assert!(error.reason().ends_with("x.lock"), "{error}");
        drop(held);
        Lock::acquire(&cx, &path).unwrap();
    }
}
