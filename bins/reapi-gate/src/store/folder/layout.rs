//! The names in a store's folder, its version, and its lock.
//!
//! ```text
//! reapi-gate-store-v1    empty; its name gives the version, and the gate holds a lock on it
//! blobs/3/3f…            a blob, under the first digit of its hash
//! results/a/a0….layer    an action result; the suffix marks a layer's upload
//! uploads/17.part        an upload in progress
//! ```

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind::NotFound};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hallpass_core::internal::files;
use hallpass_core::{Error, ErrorKind, Result};

use crate::digest::{Digest, Function};
use crate::store::key::{Key, Kind, Origin};

const MARKER_PREFIX: &str = "reapi-gate-store-v";
const VERSION: &str = "1";
const LAYER_SUFFIX: &str = ".layer";
const UPLOADS: &str = "uploads";
const UPLOAD_SUFFIX: &str = ".part";
/// A gate that is stopping may hold the lock for a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(3);
const EMPTY_FOLDER_BYTES: u64 = 4096;
/// The room that the empty subfolders take.
pub(super) const EMPTY_BYTES: u64 = 36 * EMPTY_FOLDER_BYTES;

pub(super) struct Layout {
    pub(super) root: PathBuf,
}

impl Layout {
    /// Refuses a folder that isn't this gate's kind of store, and so mustn't be filled or evicted
    /// from. It changes nothing.
    pub(super) fn inspect(&self) -> Result<()> {
        self.inspect_ignoring(&[])
    }

    fn inspect_ignoring(&self, own_names: &[&str]) -> Result<()> {
        let root = self.root.display();
        let names: Vec<_> = match fs::read_dir(&self.root) {
            Err(error) if error.kind() == NotFound => return Ok(()),
            listing => listing.map_err(|error| self.unusable(&error))?,
        }
        .flatten()
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .collect();
        let mut versions = (names.iter()).filter_map(|name| name.strip_prefix(MARKER_PREFIX));
        if let Some(version) = versions.clone().find(|version| *version != VERSION) {
            return Err(Error::invalid(
                format!(
                    "{root} is a store of version {version}, and this gate reads only {VERSION}"
                ),
                "use the newer gate, or give `store` an empty folder",
            ));
        }
        // A new volume has `lost+found`, and file managers leave hidden files.
        let is_foreign = |name: &&String| {
            *name != "lost+found" && !name.starts_with('.') && !own_names.contains(&name.as_str())
        };
        match (versions.next(), names.iter().find(is_foreign)) {
            (None, Some(name)) => Err(Error::invalid(
                format!("{root} is not a store, and already holds `{name}`"),
                "give `store` a new or empty folder",
            )),
            _ => Ok(()),
        }
    }

    /// Creates what is missing, and takes the lock, which lasts until the file is closed.
    pub(super) fn claim(&self) -> Result<File> {
        self.inspect()?;
        let marker = self.create_and_lock()?;
        (self.remove_unfinished_uploads()).map_err(|error| self.unusable(&error))?;
        Ok(marker)
    }

    /// Claims the folder again after its marker was deleted while the gate ran. Subfolders that
    /// uploads were writing to may have outlived that deletion.
    pub(super) fn reclaim(&self) -> Result<File> {
        self.inspect_ignoring(&[folder_name(Kind::Blob), folder_name(Kind::Result), UPLOADS])?;
        self.create_and_lock()
    }

    fn create_and_lock(&self) -> Result<File> {
        let unusable = |error| self.unusable(&error);
        create_folder(&self.root).map_err(unusable)?;
        let marker = (files::private_options().create(true))
            .open(self.marker())
            .map_err(unusable)?;
        let started = Instant::now();
        loop {
            match marker.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(unusable(error)),
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(TryLockError::WouldBlock) => {
                    return Err(Error::new(
                        ErrorKind::Io,
                        format!("another gate is using the store {}", self.root.display()),
                        "stop that gate, or use a bucket, which replicas can share",
                    ));
                }
            }
        }
        // The marker must reach the disk before anything else, or a power cut could leave a folder
        // that looks like someone else's. Not every system can sync a folder.
        let _ = File::open(&self.root).and_then(|root| root.sync_all());
        self.create_subfolders().map_err(unusable)?;
        Ok(marker)
    }

    pub(super) fn marker(&self) -> PathBuf {
        self.root.join(format!("{MARKER_PREFIX}{VERSION}"))
    }

    pub(super) fn create_subfolders(&self) -> io::Result<()> {
        create_folder(&self.root.join(UPLOADS))?;
        (self.entry_folders()).try_for_each(|(_, folder)| create_folder(&folder))
    }

    fn remove_unfinished_uploads(&self) -> io::Result<()> {
        for entry in fs::read_dir(self.root.join(UPLOADS))? {
            let entry = entry?;
            if entry.file_name().to_string_lossy().ends_with(UPLOAD_SUFFIX) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    pub(super) fn entry_folders(&self) -> impl Iterator<Item = (Kind, PathBuf)> {
        [Kind::Blob, Kind::Result]
            .into_iter()
            .flat_map(move |kind| {
                let parent = self.root.join(folder_name(kind));
                (0..16).map(move |digit| (kind, parent.join(format!("{digit:x}"))))
            })
    }

    /// How many bytes larger than empty ones the entries' folders are, without their files.
    pub(super) fn folder_growth(&self) -> u64 {
        (self.entry_folders())
            .filter_map(|(_, folder)| folder.metadata().ok())
            .map(|folder| allocated_bytes(&folder).saturating_sub(EMPTY_FOLDER_BYTES))
            .sum()
    }

    pub(super) fn entry(&self, key: &Key, origin: Origin) -> PathBuf {
        let mut digits = [0; 64];
        let _ = hex::encode_to_slice(key.hash, &mut digits);
        let name = str::from_utf8(&digits).unwrap_or_default();
        let mut path = PathBuf::with_capacity(self.root.as_os_str().len() + 96);
        path.push(&self.root);
        path.extend([folder_name(key.kind), &name[..1], name]);
        if origin == Origin::Layer {
            path.as_mut_os_string().push(LAYER_SUFFIX);
        }
        path
    }

    pub(super) fn upload(&self, number: u64) -> PathBuf {
        (self.root.join(UPLOADS)).join(format!("{number}{UPLOAD_SUFFIX}"))
    }

    fn unusable(&self, error: &io::Error) -> Error {
        let (root, cause) = (self.root.display(), files::cause(error));
        Error::new(
            ErrorKind::Io,
            format!("can't use {root} as a store: {cause}"),
            "give `store` a folder that the gate's user can write",
        )
    }
}

/// The key and origin of the entry whose file is called `name`.
pub(super) fn parse_name(kind: Kind, name: &OsStr) -> Option<(Key, Origin)> {
    let name = name.to_str()?;
    let (digits, origin) = match name.strip_suffix(LAYER_SUFFIX) {
        Some(digits) => (digits, Origin::Layer),
        None => (name, Origin::Trusted),
    };
    let hash = Digest::parse(Function::Sha256, digits.as_bytes(), 0)?.hash;
    Some((Key { hash, kind }, origin))
}

/// More than the length where the filesystem needs blocks to list the blocks.
fn allocated_bytes(metadata: &fs::Metadata) -> u64 {
    #[cfg(unix)]
    let bytes = std::os::unix::fs::MetadataExt::blocks(metadata) * 512;
    #[cfg(not(unix))]
    let bytes = metadata.len();
    bytes
}

fn folder_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Blob => "blobs",
        Kind::Result => "results",
    }
}

fn create_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)
}
