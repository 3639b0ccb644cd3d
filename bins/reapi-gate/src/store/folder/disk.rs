//! A cache folder on local disk, locked so that only this gate uses it. This holds its index and
//! its eviction state, and tracks the disk space that uploads reserve.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::eviction::Eviction;
use super::index::Index;
use super::layout::Layout;
use crate::base::{lock, log};
use crate::config::FolderLimits;
use crate::store::failure::Failure;
use crate::store::key::Origin;

pub(super) struct Disk {
    pub(super) index: Index,
    pub(super) eviction: Eviction,
    /// The marker file, whose lock keeps other gates out.
    marker: Mutex<File>,
    uploads_started: AtomicU64,
}

/// Disk space that an upload has reserved. It counts against the size limit until this is dropped.
pub(super) struct Reservation {
    pub(super) disk: Arc<Disk>,
    pub(super) origin: Origin,
    bytes: u64,
}

impl Disk {
    pub(super) fn open(layout: Layout, limits: FolderLimits) -> hallpass_core::Result<Self> {
        Ok(Self {
            marker: Mutex::new(layout.claim()?),
            index: Index::new(layout, limits),
            eviction: Eviction::default(),
            uploads_started: AtomicU64::new(0),
        })
    }

    pub(super) fn next_upload_number(&self) -> u64 {
        self.uploads_started.fetch_add(1, Relaxed)
    }

    /// Runs `work` on another thread, so that this one can serve other calls while it waits.
    pub(super) async fn in_background<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let disk = Arc::clone(self);
        let done = tokio::task::spawn_blocking(move || work(&disk)).await;
        done.map_err(|error| Failure::Unavailable(error.to_string()))
    }

    /// Runs `write`, and after a failure that can be repaired, repairs it and runs `write` again.
    pub(super) async fn write<T>(
        self: &Arc<Self>,
        origin: Origin,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> Result<T, Failure> {
        let error = match write() {
            Ok(done) => return Ok(done),
            Err(error) => error,
        };
        if is_disk_full(&error) {
            (self.in_background(move |disk| disk.shrink(origin))).await?;
        } else if error.kind() == ErrorKind::NotFound {
            self.in_background(Self::recreate).await??;
        }
        write().map_err(|error| match is_disk_full(&error) {
            true => Failure::full("the disk of the tenant's store is full; try again later"),
            false => error.into(),
        })
    }

    fn shrink(&self, origin: Origin) {
        if lock(&self.index.space).note_disk_full() {
            log(format_args!(
                "warning: the disk of {} is full, so entries are evicted early; free some room, or lower `max_store_mib`",
                self.index.layout.root.display()
            ));
        }
        self.eviction.make_room(&self.index, origin);
    }

    /// Creates the folder again after someone has cleared the cache by deleting all or part of it.
    fn recreate(&self) -> Result<(), Failure> {
        let (layout, mut marker) = (&self.index.layout, lock(&self.marker));
        if !layout.marker().exists() {
            let claimed = layout.reclaim();
            *marker = claimed.map_err(|error| Failure::Unavailable(error.to_string()))?;
        }
        Ok(layout.create_subfolders()?)
    }
}

impl Reservation {
    pub(super) fn new(disk: &Arc<Disk>, origin: Origin) -> Self {
        Self {
            disk: Arc::clone(disk),
            origin,
            bytes: 0,
        }
    }

    /// Raises the reservation to `bytes`, and evicts if that is needed to stay within the limit.
    pub(super) async fn raise_to(&mut self, bytes: u64) -> Result<(), Failure> {
        let origin = self.origin;
        let is_over_limit = {
            let mut space = lock(&self.disk.index.space);
            space.add(origin, bytes - std::mem::replace(&mut self.bytes, bytes));
            space.is_over_limit()
        };
        let make_room = move |disk: &Disk| disk.eviction.make_room(&disk.index, origin);
        if is_over_limit && !self.disk.in_background(make_room).await? {
            return Err(Failure::full(
                "the tenant's store has no room that this upload may take; try again later, or raise `max_store_mib`",
            ));
        }
        Ok(())
    }

    /// Ends the reservation without releasing the space, which now counts as the stored entry's.
    pub(super) fn hand_over(&mut self) {
        self.bytes = 0;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        lock(&self.disk.index.space).subtract(self.origin, self.bytes);
    }
}

fn is_disk_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}
