//! A tenant's own store: blobs and action results, in a folder or in a bucket.
//!
//! [`Store`] is the one interface to both kinds, and `proxy::local` answers the Remote Execution
//! API's calls with it. Whatever the kind, a blob is stored only if it fits its digest, nothing is
//! visible before it is whole, and damaged bytes are never read to a successful end.

mod bucket;
mod failure;
mod folder;
mod key;
mod transfer;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bucket::Bucket;
pub(crate) use failure::Failure;
use folder::Folder;
pub(crate) use folder::OpenFolders;
use hallpass_core::Context;
use http::HeaderMap;
use key::Key;
pub(crate) use key::Origin;
pub(crate) use transfer::{Download, Upload, transfer_memory};
use transfer::{Reader, Writer};

use crate::config::{FolderLimits, StoreConfig};
use crate::digest::{Compressor, Digest};
use crate::metrics::FolderReadings;

pub(crate) struct Store {
    /// The store's location, as written in the config.
    pub(crate) address: String,
    storage: Storage,
    is_down: AtomicBool,
}

enum Storage {
    Folder(FolderSlot),
    Bucket(Box<Bucket>),
}

/// A folder that may not be open yet. Only a serving gate opens and locks its folders, so `check`
/// can run while a gate is serving.
struct FolderSlot {
    path: PathBuf,
    limits: FolderLimits,
    folder: OnceLock<Arc<Folder>>,
}

impl FolderSlot {
    fn get(&self) -> Result<&Folder, Failure> {
        let closed = || Failure::Unavailable("it has not been opened".to_owned());
        Ok(self.folder.get().ok_or_else(closed)?)
    }
}

impl Store {
    /// Sets up the store without changing a file or using the network. `headers` and `ca` are for a
    /// bucket.
    pub(crate) fn new(
        cx: &Context,
        config: &StoreConfig,
        headers: HeaderMap,
        ca: Option<&str>,
    ) -> hallpass_core::Result<Self> {
        let storage = match config {
            StoreConfig::Folder { path, limits } => {
                Folder::inspect(path)?;
                Storage::Folder(FolderSlot {
                    path: path.clone(),
                    limits: *limits,
                    folder: OnceLock::new(),
                })
            }
            StoreConfig::Bucket(bucket) => {
                Storage::Bucket(Box::new(Bucket::new(cx, bucket, headers, ca)?))
            }
        };
        Ok(Self {
            address: config.to_string(),
            storage,
            is_down: AtomicBool::new(false),
        })
    }

    /// Creates and locks a folder, unless this gate has it open already.
    pub(crate) fn open(&self, folders: &OpenFolders) -> hallpass_core::Result<()> {
        if let Storage::Folder(slot) = &self.storage {
            let _ = slot.folder.set(folders.open(&slot.path, slot.limits)?);
        }
        Ok(())
    }

    /// Gives a folder that was already open its new limits. That may evict, so it must wait until
    /// the whole config has been accepted.
    pub(crate) fn apply_limits(&self) {
        if let Storage::Folder(slot) = &self.storage
            && let Ok(folder) = slot.get()
        {
            folder.set_limits(slot.limits);
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self.storage, Storage::Folder(_))
    }

    /// The statistics for metrics. A bucket has none, since the gate keeps no index of it.
    pub(crate) fn readings(&self) -> Option<FolderReadings> {
        match &self.storage {
            Storage::Folder(slot) => slot.get().ok().map(Folder::readings),
            Storage::Bucket(_) => None,
        }
    }

    /// Records whether the last call failed, and returns whether that is a change.
    pub(crate) fn set_down(&self, is_down: bool) -> bool {
        self.is_down.load(Relaxed) != is_down && self.is_down.swap(is_down, Relaxed) != is_down
    }

    /// The blobs that are not present, in the order given. Finding a blob counts as a use of it.
    pub(crate) async fn missing(
        &self,
        mut digests: Vec<Digest>,
        user: Origin,
    ) -> Result<Vec<Digest>, Failure> {
        digests.retain(|digest| !is_empty_blob(digest));
        let found = match &self.storage {
            Storage::Folder(slot) => slot.get()?.contains(&digests, user).await?,
            Storage::Bucket(bucket) => Box::pin(bucket.contains(&digests)).await?,
        };
        let mut found = found.into_iter();
        digests.retain(|_| found.next() != Some(true));
        Ok(digests)
    }

    pub(crate) async fn contains(&self, digest: Digest, user: Origin) -> Result<bool, Failure> {
        Ok(self.missing(vec![digest], user).await?.is_empty())
    }

    /// Starts to read `range` of a blob. The range may reach past the blob's end.
    pub(crate) async fn read_blob(
        &self,
        digest: Digest,
        range: Range<u64>,
        user: Origin,
    ) -> Result<Option<Download<'_>>, Failure> {
        Ok(match &self.storage {
            _ if is_empty_blob(&digest) => Some(Download(Reader::Empty)),
            Storage::Folder(slot) => {
                let (key, size) = (Key::blob(&digest), Some(digest.size));
                let reader = slot.get()?.open(key, size, range, user).await?;
                reader.map(Reader::Folder).map(Download)
            }
            Storage::Bucket(bucket) => {
                let reader = Box::pin(bucket.open_blob(digest, range)).await?;
                reader.map(|reader| Download(Reader::Bucket(Box::new(reader))))
            }
        })
    }

    /// Starts to read the serialized `ActionResult` of `action`.
    pub(crate) async fn read_result(
        &self,
        action: Digest,
        user: Origin,
    ) -> Result<Option<Download<'_>>, Failure> {
        let key = Key::result(&action);
        Ok(match &self.storage {
            Storage::Folder(slot) => {
                let reader = slot.get()?.open(key, None, 0..u64::MAX, user).await?;
                reader.map(Reader::Folder).map(Download)
            }
            Storage::Bucket(bucket) => {
                let reader = Box::pin(bucket.open_result(key)).await?;
                reader.map(|reader| Download(Reader::Bucket(Box::new(reader))))
            }
        })
    }

    /// Starts to upload a blob.
    pub(crate) async fn write_blob(
        &self,
        digest: Digest,
        compressor: Compressor,
        origin: Origin,
    ) -> Result<Upload<'_>, Failure> {
        // Skip writing a blob that a folder already has, since the folder has verified its copy. A
        // bucket's copy is unverified, so it is written again.
        let is_present =
            is_empty_blob(&digest) || (self.is_folder() && self.contains(digest, origin).await?);
        let writer = match is_present {
            true => Writer::Discard,
            false => (self.create(Key::blob(&digest), digest.size, Some(digest), origin)).await?,
        };
        Ok(Upload::new(digest, compressor, writer))
    }

    /// Stores the serialized `ActionResult` of `action`, in the place of any earlier one.
    pub(crate) async fn write_result(
        &self,
        action: Digest,
        result: &[u8],
        origin: Origin,
    ) -> Result<(), Failure> {
        let (key, size) = (Key::result(&action), result.len() as u64);
        let mut writer = self.create(key, size, None, origin).await?;
        writer.write(result).await?;
        writer.commit().await
    }

    async fn create(
        &self,
        key: Key,
        size: u64,
        blob: Option<Digest>,
        origin: Origin,
    ) -> Result<Writer<'_>, Failure> {
        Ok(match &self.storage {
            Storage::Folder(slot) => Writer::Folder(slot.get()?.create(key, size, origin)?),
            Storage::Bucket(bucket) => {
                Writer::Bucket(Box::new(Box::pin(bucket.create(key, size, blob)).await?))
            }
        })
    }
}

/// The empty blob always exists, and is never stored.
fn is_empty_blob(digest: &Digest) -> bool {
    digest.size == 0 && *digest == Digest::of(digest.function, &[])
}
