//! The packages that all modules and runs share, and what is known about their checksums.
//!
//! A package arrives by one rename and is never written again. It is used only after its checksum
//! has been computed anew, so a damaged one is as good as missing. Under `providers/` in the user's
//! cache folder:
//!
//! ```text
//! v1/packages/HOST/NAMESPACE/TYPE/VERSION/PLATFORM/HASH/   an unpacked package
//! v1/new-entries/HASH.json                                 a NewEntry
//! v1/zips/HASH.json                                        a ZipChecksums
//! download.lock    held during an `init` that may download, so that others wait for its result
//! in-use.lock      shared by the runs that use packages, so that `clean` can't remove them
//! ```
//!
//! A user's own plugin cache takes the place of `v1/packages`, in Terraform's layout.

use std::fs::{self, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use hallpass_core::internal::files;
use hallpass_core::{Context, Error, ErrorKind, Result, home};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::checksum::{self, Checksums, Memo};
use super::file_lock::FileLock;
use super::package::{Package, Release, children};
use crate::disk;

const CONTENTS: &str = "v1";
const NEW_ENTRIES: &str = "v1/new-entries";
const ZIPS: &str = "v1/zips";
pub(super) const DOWNLOAD_LOCK: &str = "download.lock";
pub(super) const IN_USE_LOCK: &str = "in-use.lock";

/// What Terraform writes into a lock file that has no entry for a package yet.
#[derive(Deserialize, Serialize)]
pub(super) struct NewEntry {
    pub(super) package: Package,
    pub(super) h1: String,
    /// The file name of the provider's program.
    pub(super) program: String,
    /// The hash of the mirrors and registries that Terraform was configured with.
    pub(super) sources: String,
    pub(super) checksums: Checksums,
}

/// A set of `zh:` checksums, one of which is that of the package's zip file. Terraform doesn't say
/// which one. So a lock file that lists all of them accepts the package, even if the lock file was
/// made on another platform.
#[derive(Deserialize, Serialize)]
pub(super) struct ZipChecksums {
    pub(super) package: Package,
    pub(super) h1: String,
    pub(super) one_of: Checksums,
}

pub(super) struct Store<'a> {
    pub(super) root: &'a Path,
    /// The user's own plugin cache.
    pub(super) plugin_cache: Option<&'a Path>,
    pub(super) memo: &'a Memo,
}

/// The store's folder. There is none for a process without a home folder.
pub(super) fn root(cx: &Context) -> Option<PathBuf> {
    std::path::absolute(home::cache(cx)?.join("providers")).ok()
}

impl Store<'_> {
    fn packages(&self) -> PathBuf {
        let own = || self.root.join(CONTENTS).join("packages");
        self.plugin_cache.map_or_else(own, Path::to_owned)
    }

    /// The folder for the package with this checksum. A user's own plugin cache has Terraform's
    /// layout, which allows only one build of each package, so there the checksum isn't part of the
    /// path.
    pub(super) fn path(&self, package: &Package, h1: &str) -> PathBuf {
        let path = package.path_in(&self.packages());
        match self.plugin_cache {
            Some(_) => path,
            None => path.join(&hash(h1)[..16]),
        }
    }

    /// Each stored package of `release` that has one of the `accepted` checksums, and its folder.
    pub(super) fn find(&self, release: &Release, accepted: &Checksums) -> Vec<(Package, PathBuf)> {
        let intact = |package: Package| {
            let path = accepted.iter().find_map(|h1| {
                let path = self.path(&package, h1);
                (self.memo.of_folder(&path).as_ref() == Some(h1)).then_some(path)
            });
            path.map(|path| (package, path))
        };
        let packages = release.packages_in(&self.packages());
        packages.into_iter().filter_map(intact).collect()
    }

    /// Takes the package that Terraform unpacked in `download`, unless the store has it already.
    /// Returns its folder in the store.
    pub(super) fn add(&self, package: &Package, h1: &str, download: &Path) -> Result<PathBuf> {
        let path = self.path(package, h1);
        let is_there = || checksum::of_folder(&path).is_ok_and(|stored| stored == h1);
        if !is_there() {
            if path.exists() && self.plugin_cache.is_some() {
                let cause = format!("{} holds a damaged or different build", path.display());
                return Err(Error::invalid(cause, "remove that folder"));
            }
            files::create_folder(self.root)?;
            match move_into_place(download, &path) {
                // Another run may have got there first.
                Err(error) if !is_there() => return Err(files::unwritable(&path, &error)),
                _ => {}
            }
        }
        self.memo.set(&path, h1);
        Ok(path)
    }

    pub(super) fn new_entries(&self) -> Vec<NewEntry> {
        self.records(NEW_ENTRIES)
    }

    pub(super) fn zip_checksums(&self) -> Vec<ZipChecksums> {
        self.records(ZIPS)
    }

    /// A record that can't be read is skipped, which costs one more download.
    fn records<T: DeserializeOwned>(&self, folder: &str) -> Vec<T> {
        children(&self.root.join(folder))
            .filter_map(|path| serde_json::from_slice(&fs::read(path).ok()?).ok())
            .collect()
    }

    /// Replaces any earlier record for the same package and sources.
    pub(super) fn save_new_entry(&self, entry: &NewEntry) -> Result<()> {
        self.save(NEW_ENTRIES, &(&entry.package, &entry.sources), entry)
    }

    pub(super) fn save_zip_checksums(&self, record: &ZipChecksums) -> Result<()> {
        self.save(ZIPS, record, record)
    }

    fn save(&self, folder: &str, key: &impl Serialize, record: &impl Serialize) -> Result<()> {
        let folder = self.root.join(folder);
        files::create_folder(&folder)?;
        let name = hash(&serde_json::json!(key).to_string()) + ".json";
        let text = format!("{:#}\n", serde_json::json!(record));
        files::write_unshared(&folder.join(name), text.as_bytes())
    }
}

fn hash(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

/// Makes the whole folder appear at once. A damaged one that is in the way is unlinked, not
/// overwritten, so a process that runs from it is unharmed.
fn move_into_place(from: &Path, to: &Path) -> io::Result<()> {
    let parent = to.with_file_name("");
    fs::create_dir_all(&parent)?;
    let temporary = || tempfile::Builder::new().prefix(".tfo").tempdir_in(&parent);
    if to.exists() {
        fs::rename(to, temporary()?.path().join("damaged"))?;
    }
    match fs::rename(from, to) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            let temporary = temporary()?;
            let copy = temporary.path().join("copy");
            for file in checksum::files_under(from)? {
                let target = copy.join(disk::relative(&file, from));
                fs::create_dir_all(target.with_file_name(""))?;
                fs::copy(file, target)?;
            }
            fs::rename(copy, to)
        }
        moved => moved,
    }
}

/// Empties the store, and says how many packages it held. A user's own plugin cache is left alone.
pub(crate) fn remove_all(cx: &Context) -> Result<usize> {
    let Some(root) = root(cx).filter(|root| root.join(CONTENTS).exists()) else {
        return Ok(0);
    };
    let lock = FileLock::try_exclusive(&root.join(IN_USE_LOCK));
    if matches!(lock, Err(TryLockError::WouldBlock)) {
        return Err(Error::new(
            ErrorKind::Unavailable,
            format!(
                "another run of tfo is using the providers in {}",
                root.display()
            ),
            "try again when it has finished",
        ));
    }
    let contents = root.join(CONTENTS);
    let count = Package::all_in(&contents.join("packages")).len();
    fs::remove_dir_all(&contents).map_err(|error| files::unwritable(&contents, &error))?;
    Ok(count)
}
