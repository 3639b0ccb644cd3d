//! A store in a local folder, with one file for each entry and a limit on their total size.

mod disk;
mod eviction;
mod format;
mod index;
mod layout;
mod maintenance;
mod reader;
mod space;
mod writer;

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, Weak};

use disk::Disk;
use format::Blocks;
use layout::Layout;
use maintenance::Maintenance;
pub(super) use reader::Reader;
pub(super) use writer::Writer;

use super::failure::Failure;
use super::key::{Key, Origin};
use crate::base::{lock, yield_to_ready_tasks};
use crate::config::FolderLimits;
use crate::digest::Digest;
use crate::metrics::FolderReadings;

/// While looking up a long list of digests, yield to other calls after this many.
const LOOKUPS_PER_TURN: usize = 256;

pub(super) struct Folder {
    disk: Arc<Disk>,
    _maintenance: Maintenance,
}

/// The folders that one gate has open. A reload finds them here, with their locks and indexes.
#[derive(Default)]
pub(crate) struct OpenFolders(Mutex<HashMap<PathBuf, Weak<Folder>>>);

impl OpenFolders {
    /// Opens the folder, or returns the one that is already open without changing its limits.
    /// `path` must have its symlinks resolved, so that each folder has only one path.
    pub(super) fn open(
        &self,
        path: &Path,
        limits: FolderLimits,
    ) -> hallpass_core::Result<Arc<Folder>> {
        let mut open = lock(&self.0);
        open.retain(|_, folder| folder.strong_count() > 0);
        if let Some(folder) = open.get(path).and_then(Weak::upgrade) {
            return Ok(folder);
        }
        let root = path.to_owned();
        let disk = Arc::new(Disk::open(Layout { root }, limits)?);
        let folder = Arc::new(Folder {
            _maintenance: Maintenance::start(Arc::clone(&disk))?,
            disk,
        });
        open.insert(path.to_owned(), Arc::downgrade(&folder));
        Ok(folder)
    }
}

impl Folder {
    /// Refuses a folder that can't become a store, without locking or changing it.
    pub(super) fn inspect(path: &Path) -> hallpass_core::Result<()> {
        let root = path.to_owned();
        Layout { root }.inspect()
    }

    pub(super) fn set_limits(&self, limits: FolderLimits) {
        lock(&self.disk.index.space).limits = limits;
    }

    /// Whether each blob is present and intact. Finding one counts as a use.
    pub(super) async fn contains(
        &self,
        digests: &[Digest],
        user: Origin,
    ) -> Result<Vec<bool>, Failure> {
        let (mut found, mut slow) = (Vec::with_capacity(digests.len()), Vec::new());
        for (at, digest) in digests.iter().enumerate() {
            let quick = self.disk.index.contains_quickly(digest, user);
            found.push(quick == Some(true));
            slow.extend(quick.is_none().then_some((at, *digest)));
            if (at + 1) % LOOKUPS_PER_TURN == 0 {
                yield_to_ready_tasks().await;
            }
        }
        if slow.is_empty() {
            return Ok(found);
        }
        let check = move |disk: &Disk| {
            for (at, digest) in slow {
                found[at] = disk.index.contains(&digest, user)?;
            }
            Ok(found)
        };
        self.disk.in_background(check).await?
    }

    pub(super) async fn open(
        &self,
        key: Key,
        size: Option<u64>,
        range: Range<u64>,
        user: Origin,
    ) -> Result<Option<Reader>, Failure> {
        Reader::open(&self.disk, (key, size), range, user).await
    }

    pub(super) fn create(&self, key: Key, size: u64, origin: Origin) -> Result<Writer, Failure> {
        Writer::new(&self.disk, Blocks { key, size }, origin)
    }

    pub(super) fn readings(&self) -> FolderReadings {
        let Disk {
            index, eviction, ..
        } = &*self.disk;
        let space = lock(&index.space);
        FolderReadings {
            bytes: space.used(),
            layer_bytes: space.used_by(Origin::Layer),
            limit_bytes: space.limits.max_bytes,
            entries: index.count(Origin::Trusted) + index.count(Origin::Layer),
            evictions: eviction.counts.iter().map(|n| n.load(Relaxed)).sum(),
            layer_evictions: eviction.counts[Origin::Layer as usize].load(Relaxed),
            evicted_idle_seconds: eviction.last_idle_seconds.load(Relaxed),
            damaged: index.damaged.load(Relaxed),
            is_indexing: !index.is_complete.load(SeqCst),
        }
    }
}
