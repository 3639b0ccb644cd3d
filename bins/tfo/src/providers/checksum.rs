//! The checksums in lock files.
//!
//! `h1:` is a hash of an unpacked package, and `zh:` of its zip file. A registry signs the `zh:` of
//! every platform. Terraform computes the `h1:` itself, and only for the platform that it runs on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::{Digest, Sha256};

use crate::disk;
use crate::sync::locked;

/// Sorted, as in a lock file.
pub(super) type Checksums = BTreeSet<String>;

pub(super) fn of_zips(checksums: &Checksums) -> Checksums {
    let zips = checksums.iter().filter(|each| each.starts_with("zh:"));
    zips.cloned().collect()
}

/// The `h1:` of an unpacked package.
pub(super) fn of_folder(folder: &Path) -> io::Result<String> {
    let mut digests = BTreeMap::new();
    for path in files_under(folder)? {
        let (mut file, mut hasher) = (File::open(&path)?, Sha256::new());
        let mut buffer = vec![0; 128 << 10];
        while let length @ 1.. = file.read(&mut buffer)? {
            hasher.update(&buffer[..length]);
        }
        digests.insert(disk::relative(&path, folder), hasher.finalize().into());
    }
    Ok(of_digests(&digests))
}

/// The `h1:` of a package that has only this file.
pub(super) fn of_one_file(name: &str, contents: &str) -> String {
    of_digests(&[(name.to_owned(), Sha256::digest(contents).into())].into())
}

/// Go's directory hash: the SHA-256 of what `sha256sum` prints for the files, sorted by name.
fn of_digests(digests: &BTreeMap<String, [u8; 32]>) -> String {
    let mut hasher = Sha256::new();
    for (name, digest) in digests {
        hasher.update(format!("{}  {name}\n", hex::encode(digest)));
    }
    format!("h1:{}", BASE64_STANDARD.encode(hasher.finalize()))
}

/// The files at any depth.
pub(super) fn files_under(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            match entry.file_type()?.is_dir() {
                true => folders.push(entry.path()),
                false => files.push(entry.path()),
            }
        }
    }
    Ok(files)
}

/// The `h1:` of each stored package that this run has looked at, so that it reads each only once.
#[derive(Default)]
pub(super) struct Memo(Mutex<HashMap<PathBuf, String>>);

impl Memo {
    /// `None` if the folder is missing or can't be read.
    pub(super) fn of_folder(&self, folder: &Path) -> Option<String> {
        let mut known = locked(&self.0);
        if !known.contains_key(folder) {
            known.insert(folder.to_owned(), of_folder(folder).ok()?);
        }
        known.get(folder).cloned()
    }

    pub(super) fn set(&self, folder: &Path, checksum: &str) {
        locked(&self.0).insert(folder.to_owned(), checksum.to_owned());
    }
}
