//! The entries of a folder: their files, and the index of them in memory.
//!
//! The index is split into shards. A file is created, renamed or removed only under its shard's
//! lock, so the index and the folder agree. Everything here blocks on the disk.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::format::{self, Blocks};
use super::layout::Layout;
use super::space::{Space, disk_bytes};
use crate::base::lock;
use crate::config::FolderLimits;
use crate::digest::Digest;
use crate::store::key::{Key, Origin};

/// The system has probably dropped a file from its cache if it wasn't used for this long.
const CACHED_TIME: Duration = Duration::from_secs(600);

/// Nanoseconds since 1970.
pub(super) type Time = u64;

/// There is one for each file, so it is kept small: 24 bytes, and 33 for its key.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) size: u64,
    pub(super) last_used: Time,
    /// The file's stamp when it was written or last checked in full. Absent after a restart.
    checked: Option<Stamp>,
    pub(super) origin: Origin,
    /// Whether `last_used` is newer than the file's modification time. That time is where the last
    /// use is saved across restarts.
    pub(super) has_unsaved_use: bool,
}

/// A hash of a file's metadata, which changes whenever the file is written to or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp(NonZeroU32);

impl Stamp {
    fn of(file: &Metadata) -> Self {
        #[cfg(unix)]
        let parts = {
            use std::os::unix::fs::MetadataExt;
            [file.ino(), file.ctime() as u64, file.ctime_nsec() as u64]
        };
        #[cfg(not(unix))]
        let parts = [file.modified().map_or(0, nanoseconds)];
        let mix = |hash: u64, part: u64| (hash.rotate_left(29) ^ part).wrapping_mul(ODD);
        const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
        let hash = parts.into_iter().fold(mix(0, file.len()), mix);
        Self(NonZeroU32::new((hash >> 32) as u32).unwrap_or(NonZeroU32::MIN))
    }
}

pub(super) type Shard = BTreeMap<Key, Entry>;

/// An entry's file, open for reading.
pub(super) struct OpenEntry {
    pub(super) file: File,
    pub(super) blocks: Blocks,
}

pub(super) struct Index {
    pub(super) layout: Layout,
    pub(super) space: Mutex<Space>,
    shards: Vec<Mutex<Shard>>,
    /// The number of entries, indexed by `Origin`.
    counts: [AtomicU64; 2],
    /// Until the scan at the start has finished, a key that isn't in the index may still have a file.
    pub(super) is_complete: AtomicBool,
    pub(super) damaged: AtomicU64,
    opened: (Instant, Time),
}

impl Index {
    pub(super) fn new(layout: Layout, limits: FolderLimits) -> Self {
        Self {
            layout,
            space: Mutex::new(Space::new(limits)),
            shards: (0..=u8::MAX).map(|_| Mutex::default()).collect(),
            counts: Default::default(),
            is_complete: AtomicBool::new(false),
            damaged: AtomicU64::new(0),
            opened: (Instant::now(), nanoseconds(SystemTime::now())),
        }
    }

    /// The time, by a clock that never goes back.
    pub(super) fn now(&self) -> Time {
        self.opened.1 + self.opened.0.elapsed().as_nanos() as u64
    }

    pub(super) fn count(&self, origin: Origin) -> u64 {
        self.counts[origin as usize].load(Relaxed)
    }

    pub(super) fn shard(&self, key: &Key) -> MutexGuard<'_, Shard> {
        lock(&self.shards[usize::from(key.hash[0])])
    }

    /// Locks each shard in turn.
    pub(super) fn shards(&self) -> impl Iterator<Item = MutexGuard<'_, Shard>> {
        self.shards.iter().map(lock)
    }

    /// Whether opening `key` is unlikely to wait for the disk.
    pub(super) fn is_cached(&self, key: &Key) -> bool {
        match self.shard(key).get(key) {
            Some(entry) => self.is_recent(entry),
            None => self.is_complete.load(SeqCst),
        }
    }

    fn is_recent(&self, entry: &Entry) -> bool {
        entry.last_used > self.opened.1
            && self.now() < entry.last_used + CACHED_TIME.as_nanos() as u64
    }

    /// Whether the blob is present and intact, if that can be told without waiting for the disk.
    pub(super) fn contains_quickly(&self, digest: &Digest, user: Origin) -> Option<bool> {
        let key = Key::blob(digest);
        let mut shard = self.shard(&key);
        let Some(entry) = shard.get_mut(&key) else {
            return self.is_complete.load(SeqCst).then_some(false);
        };
        if entry.size != digest.size {
            return Some(false);
        }
        (self.is_recent(entry) && self.is_unchanged(&key, entry)).then(|| {
            self.mark_used(&key, entry, user);
            true
        })
    }

    /// Whether the blob is present and intact. It reads the whole file, unless that has been done
    /// since the gate started and the file hasn't changed.
    pub(super) fn contains(&self, digest: &Digest, user: Origin) -> io::Result<bool> {
        let key = Key::blob(digest);
        let Some(open) = self.open(&key, Some(digest.size), user)? else {
            return Ok(false);
        };
        let metadata = open.file.metadata()?;
        let stamp = Stamp::of(&metadata);
        if (self.shard(&key).get(&key)).is_some_and(|entry| entry.checked == Some(stamp)) {
            return Ok(true);
        }
        let OpenEntry { file, blocks } = &open;
        if metadata.len() != format::file_length(blocks.size)
            || !(0..blocks.count()).all(|number| blocks.read(file, number).is_some())
        {
            self.remove_damaged(&open);
            return Ok(false);
        }
        let mut shard = self.shard(&key);
        let entry = shard.get_mut(&key);
        Ok(entry.map(|entry| entry.checked = Some(stamp)).is_some())
    }

    /// Opens the entry for `key`, if it has `size` where one is given, and counts that as a use.
    pub(super) fn open(
        &self,
        key: &Key,
        size: Option<u64>,
        user: Origin,
    ) -> io::Result<Option<OpenEntry>> {
        let mut shard = self.shard(key);
        self.discover(&mut shard, key);
        let entry = shard.get_mut(key);
        let Some(entry) = entry.filter(|entry| size.is_none_or(|size| size == entry.size)) else {
            return Ok(None);
        };
        self.mark_used(key, entry, user);
        let blocks = Blocks {
            key: *key,
            size: entry.size,
        };
        match File::open(self.layout.entry(key, entry.origin)) {
            Ok(file) => Ok(Some(OpenEntry { file, blocks })),
            Err(error) if is_lost(&error) => {
                self.damaged.fetch_add(1, Relaxed);
                self.remove(&mut shard, key);
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Removes an entry whose file failed a checksum, unless an upload has replaced the file since.
    pub(super) fn remove_damaged(&self, open: &OpenEntry) {
        let key = &open.blocks.key;
        let mut shard = self.shard(key);
        let ours = open.file.metadata().ok().map(|file| Stamp::of(&file));
        let is_replaced = |entry: &Entry| self.stamp(key, entry).is_some_and(|s| Some(s) != ours);
        if shard.get(key).is_some_and(|entry| !is_replaced(entry)) {
            self.damaged.fetch_add(1, Relaxed);
            self.remove(&mut shard, key);
        }
    }

    /// Adds an entry in the place of any that has its key. `create` puts the file at the path that
    /// it is given. On success, the entry takes over the room that `uploader` has reserved for it.
    pub(super) fn insert(
        &self,
        Blocks { key, size }: Blocks,
        uploader: Origin,
        create: impl FnOnce(&Path) -> io::Result<Metadata>,
    ) -> io::Result<()> {
        let mut shard = self.shard(&key);
        self.discover(&mut shard, &key);
        // When a layer uploads a blob that is already stored as trusted, it stays trusted. It would
        // otherwise become easier to evict.
        let origin = match shard.get(&key) {
            Some(old) if old.origin == Origin::Trusted => Origin::Trusted,
            _ => uploader,
        };
        self.remove(&mut shard, &key);
        let path = self.layout.entry(&key, origin);
        let file = create(&path).inspect_err(|_| drop(fs::remove_file(&path)))?;
        let entry = Entry {
            size,
            last_used: self.now(),
            checked: Some(Stamp::of(&file)),
            origin,
            has_unsaved_use: false,
        };
        self.counts[origin as usize].fetch_add(1, Relaxed);
        lock(&self.space).transfer(uploader, origin, disk_bytes(size));
        shard.insert(key, entry);
        Ok(())
    }

    pub(super) fn remove(&self, shard: &mut Shard, key: &Key) {
        if let Some(entry) = shard.remove(key) {
            // A file that can't be removed is found again at the next start.
            let _ = fs::remove_file(self.layout.entry(key, entry.origin));
            self.count_out(&entry);
        }
    }

    /// Looks on the disk for a key that the scan may not have reached yet.
    fn discover(&self, shard: &mut Shard, key: &Key) {
        if !self.is_complete.load(SeqCst) && !shard.contains_key(key) {
            for origin in [Origin::Trusted, Origin::Layer] {
                let path = self.layout.entry(key, origin);
                self.adopt(shard, key, origin, || fs::symlink_metadata(path));
            }
        }
    }

    /// Adds a file from an earlier run to the index, or removes it if it can't be an entry.
    pub(super) fn adopt(
        &self,
        shard: &mut Shard,
        key: &Key,
        origin: Origin,
        metadata: impl FnOnce() -> io::Result<Metadata>,
    ) {
        let known = shard.get(key).map(|entry| entry.origin);
        if known == Some(origin) {
            return;
        }
        let Ok(file) = metadata() else {
            return;
        };
        let size = format::data_size(file.len()).filter(|_| file.is_file() && known.is_none());
        let Some(size) = size else {
            self.damaged.fetch_add(1, Relaxed);
            let _ = fs::remove_file(self.layout.entry(key, origin));
            return;
        };
        let entry = Entry {
            size,
            last_used: file.modified().map_or(0, nanoseconds).min(self.opened.1),
            checked: None,
            origin,
            has_unsaved_use: false,
        };
        lock(&self.space).note_found(disk_bytes(size));
        self.count_in(&entry);
        shard.insert(*key, entry);
    }

    /// Writes the time of an entry's last use to its file.
    pub(super) fn save_use(&self, key: &Key, entry: &mut Entry) {
        let time = UNIX_EPOCH + Duration::from_nanos(entry.last_used);
        let path = self.layout.entry(key, entry.origin);
        entry.has_unsaved_use = false;
        self.keeping_stamp(key, entry, |_| {
            let _ =
                (File::options().write(true).open(path)).and_then(|file| file.set_modified(time));
        });
    }

    /// Records a use of the entry. A use by a trusted build also makes the entry trusted. Such a
    /// build doesn't upload a blob that a layer has already uploaded, so other layers could
    /// otherwise evict a blob that its results need.
    fn mark_used(&self, key: &Key, entry: &mut Entry, user: Origin) {
        (entry.last_used, entry.has_unsaved_use) = (self.now(), true);
        if (entry.origin, user) == (Origin::Layer, Origin::Trusted) {
            let [from, to] = [entry.origin, user].map(|origin| self.layout.entry(key, origin));
            self.keeping_stamp(key, entry, |entry| {
                if fs::rename(from, to).is_ok() {
                    self.count_out(entry);
                    entry.origin = user;
                    self.count_in(entry);
                }
            });
        }
    }

    /// Runs `change`, which alters the file's metadata but not its data. If the file had been
    /// verified, its stamp is updated so that it needn't be verified again.
    fn keeping_stamp(&self, key: &Key, entry: &mut Entry, change: impl FnOnce(&mut Entry)) {
        let was_unchanged = self.is_unchanged(key, entry);
        change(entry);
        entry.checked = was_unchanged.then(|| self.stamp(key, entry)).flatten();
    }

    fn is_unchanged(&self, key: &Key, entry: &Entry) -> bool {
        entry.checked.is_some() && self.stamp(key, entry) == entry.checked
    }

    fn stamp(&self, key: &Key, entry: &Entry) -> Option<Stamp> {
        let file = fs::metadata(self.layout.entry(key, entry.origin));
        file.ok().map(|file| Stamp::of(&file))
    }

    fn count_in(&self, entry: &Entry) {
        self.counts[entry.origin as usize].fetch_add(1, Relaxed);
        lock(&self.space).add(entry.origin, disk_bytes(entry.size));
    }

    fn count_out(&self, entry: &Entry) {
        self.counts[entry.origin as usize].fetch_sub(1, Relaxed);
        lock(&self.space).subtract(entry.origin, disk_bytes(entry.size));
    }
}

/// Whether the error means that the file is lost, as opposed to a problem of the process, such as
/// its limit on open files.
fn is_lost(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::PermissionDenied
    )
}

fn nanoseconds(time: SystemTime) -> Time {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().try_into().unwrap_or(Time::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::key::Kind;

    #[test]
    fn a_disk_that_fills_during_the_scan_spares_the_entries_found_later() {
        let folder = tempfile::tempdir().unwrap();
        let (root, file) = (folder.path().to_owned(), folder.path().join("entry"));
        fs::write(&file, [0; 100]).unwrap();
        let limits = FolderLimits {
            max_bytes: 1 << 30,
            layer_share_percent: 25,
        };
        let index = Index::new(Layout { root }, limits);
        lock(&index.space).note_disk_full();
        for byte in 0..10 {
            let (hash, kind) = ([byte; 32], Kind::Blob);
            let key = Key { hash, kind };
            index.adopt(&mut index.shard(&key), &key, Origin::Trusted, || {
                file.metadata()
            });
        }
        assert_eq!(index.count(Origin::Trusted), 10);
        assert!(!lock(&index.space).is_over_limit());
    }
}
