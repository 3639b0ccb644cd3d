//! Writes files atomically, and so that only the current user can read them.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

pub use super::io_error::{cause, unwritable};
use super::lock::Lock;
pub use super::private::private_options;
use super::{in_use, private};
use crate::Result;
use crate::platform::Platform;

/// Creates `path` and its missing parents as private folders.
pub fn create_folder(path: &Path) -> Result<()> {
    private::create_folders(path).map_err(|error| unwritable(path, &error))
}

/// Replaces a file that several processes write, while holding its lock. The temporary file is
/// always `NAME.tmp`. The lock makes that safe, and the next write removes one that a killed
/// process left.
pub fn write(_lock: &Lock, path: &Path, contents: &[u8]) -> Result<()> {
    replace_locked(path, contents, Durability::Synced)
}

/// Like [`write`], but without syncing to disk. For a file whose loss in a power cut is harmless.
pub(crate) fn write_disposable(_lock: &Lock, path: &Path, contents: &[u8]) -> Result<()> {
    replace_locked(path, contents, Durability::Buffered)
}

#[derive(PartialEq)]
enum Durability {
    Synced,
    Buffered,
}

fn replace_locked(path: &Path, contents: &[u8], durability: Durability) -> Result<()> {
    let mut name = OsString::from(path.file_name().unwrap_or_default());
    name.push(".tmp");
    remove(&path.with_file_name(&name))?;
    let mut builder = tempfile::Builder::new();
    replace(
        builder.prefix(&name).rand_bytes(0),
        path,
        contents,
        durability,
    )
}

/// Replaces a file that no other Hallpass process writes, so no lock is needed.
pub fn write_unshared(path: &Path, contents: &[u8]) -> Result<()> {
    replace(
        &tempfile::Builder::new(),
        path,
        contents,
        Durability::Synced,
    )
}

/// Removes a file, and says whether it was there.
pub fn remove(path: &Path) -> Result<bool> {
    match in_use::retry(Platform::CURRENT, || fs::remove_file(path)) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(unwritable(path, &error)),
    }
}

fn replace(
    builder: &tempfile::Builder<'_, '_>,
    path: &Path,
    contents: &[u8],
    durability: Durability,
) -> Result<()> {
    let folder = path.parent().filter(|p| !p.as_os_str().is_empty());
    let attempt = || -> io::Result<()> {
        let mut file = builder.make_in(folder.unwrap_or(Path::new(".")), private::create_file)?;
        file.write_all(contents)?;
        if durability == Durability::Synced {
            file.as_file().sync_data()?;
        }
        let mut temporary = file.into_temp_path();
        // Unlike tempfile's `persist`, this can replace a file that is open for reading on Windows.
        in_use::retry(Platform::CURRENT, || fs::rename(&temporary, path))?;
        temporary.disable_cleanup(true);
        Ok(())
    };
    attempt().map_err(|error| unwritable(path, &error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_replaced_while_a_reader_has_it_open() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("f");
        write_unshared(&path, b"old").unwrap();
        let reader = fs::File::open(&path).unwrap();
        write_unshared(&path, b"new").unwrap();
        assert_eq!(io::read_to_string(reader).unwrap(), "old");
        assert_eq!(fs::read(&path).unwrap(), b"new");
    }

    #[test]
    #[cfg(windows)]
    fn replacing_waits_for_a_reader_that_forbids_it() {
        use std::os::windows::fs::OpenOptionsExt;

        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("f");
        write_unshared(&path, b"old").unwrap();
        let mut reader = fs::File::options()
            .read(true)
            .share_mode(0)
            .open(&path)
            .ok();
        write_unshared(&root.path().join("new"), b"new").unwrap();
        let mut attempts = 0;
        in_use::retry(Platform::CURRENT, || {
            attempts += 1;
            fs::rename(root.path().join("new"), &path).inspect_err(|_| reader = None)
        })
        .unwrap();
        assert_eq!((attempts, fs::read(&path).unwrap()), (2, b"new".to_vec()));
    }

    #[test]
    #[cfg(unix)]
    fn a_failed_write_gives_the_systems_own_words() {
        let root = tempfile::tempdir().unwrap();
        let error = write_unshared(&root.path().join("gone/f"), b"").unwrap_err();
        assert!(
            error
                .to_string()
                .contains("gone/f: no such file or directory;"),
            "{error}"
        );
        // `ErrorKind` has no name for this one.
        assert!(cause(&io::Error::from_raw_os_error(24)).starts_with("too many open files"));
    }

    #[test]
    #[cfg(unix)]
    fn a_write_is_private_and_clears_what_a_crash_left() {
        use std::os::unix::fs::PermissionsExt;

        use crate::Context;

        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("a/b");
        create_folder(&folder).unwrap();
        let lock = Lock::acquire(&Context::from_vars([("", ""); 0]), &folder.join("lock")).unwrap();
        fs::write(folder.join("f.tmp"), "torn").unwrap();
        write(&lock, &folder.join("f"), b"whole").unwrap();

        assert_eq!(fs::read(folder.join("f")).unwrap(), b"whole");
        assert!(!folder.join("f.tmp").exists());
        let mode = |p: &str| root.path().join(p).metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(
            ["a", "a/b", "a/b/f", "a/b/lock"].map(mode),
            [0o700, 0o700, 0o600, 0o600]
        );
    }
}
