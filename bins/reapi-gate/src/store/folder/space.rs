//! How much of a folder's limit is in use, and whose entries may go when it is full.

use std::time::{Duration, Instant};

use super::{format, layout};
use crate::config::FolderLimits;
use crate::store::key::Origin;

/// Filesystems allocate in blocks of this size.
const DISK_BLOCK_BYTES: u64 = 4096;
/// What a file's name takes in its folder.
const NAME_BYTES: u64 = 128;
/// Eviction frees 1% of the limit more than is needed, up to this, so that it runs in batches.
const MAX_HEADROOM_BYTES: u64 = 64 << 20;
/// After the disk was found full, the limit stays lowered for this long.
const DISK_FULL_TIME: Duration = Duration::from_secs(60);
/// Uploads that find the disk full within this time of each other lower the limit only once.
const DISK_FULL_PAUSE: Duration = Duration::from_secs(2);

/// The room that an entry with `size` bytes of data takes on the disk.
pub(super) fn disk_bytes(size: u64) -> u64 {
    let blocks = format::file_length(size).div_ceil(DISK_BLOCK_BYTES);
    (blocks.saturating_mul(DISK_BLOCK_BYTES)).saturating_add(NAME_BYTES)
}

pub(super) struct Space {
    pub(super) limits: FolderLimits,
    /// The bytes used by entries and reserved by uploads in progress, indexed by `Origin`.
    used: [u64; 2],
    /// When the disk was last found full, and the lower limit that was set then.
    disk_full: Option<(Instant, u64)>,
    /// The room that the subfolders still take for names that are gone.
    unused_name_bytes: u64,
}

impl Space {
    pub(super) fn new(limits: FolderLimits) -> Self {
        Self {
            limits,
            used: [0; 2],
            disk_full: None,
            unused_name_bytes: 0,
        }
    }

    pub(super) fn add(&mut self, origin: Origin, bytes: u64) {
        self.used[origin as usize] += bytes;
    }

    /// Notes a file from an earlier run. It was on the disk when that was found full, so the limit
    /// that was lowered then has to allow for it.
    pub(super) fn note_found(&mut self, bytes: u64) {
        if let Some((_, lower)) = &mut self.disk_full {
            *lower += bytes;
        }
    }

    pub(super) fn subtract(&mut self, origin: Origin, bytes: u64) {
        self.used[origin as usize] -= bytes;
    }

    pub(super) fn transfer(&mut self, from: Origin, to: Origin, bytes: u64) {
        self.subtract(from, bytes);
        self.add(to, bytes);
    }

    pub(super) fn used_by(&self, origin: Origin) -> u64 {
        self.used[origin as usize]
    }

    pub(super) fn used(&self) -> u64 {
        self.used.iter().sum()
    }

    /// Notes that the subfolders have `grown` by this many bytes, and now hold `entries`. On ext4,
    /// a folder keeps its size when its files are removed.
    pub(super) fn note_folder_growth(&mut self, grown: u64, entries: u64) {
        self.unused_name_bytes = grown.saturating_sub(entries * NAME_BYTES);
    }

    /// The room for entries.
    fn limit(&self) -> u64 {
        let overhead = layout::EMPTY_BYTES + self.unused_name_bytes;
        let configured = self.limits.max_bytes.saturating_sub(overhead);
        match self.disk_full {
            Some((at, lower)) if at.elapsed() < DISK_FULL_TIME => configured.min(lower),
            _ => configured,
        }
    }

    fn layer_share(&self) -> u64 {
        self.limit() / 100 * u64::from(self.limits.layer_share_percent)
    }

    /// Whether an entry of `bytes` would fit after evicting everything that `origin` may evict.
    pub(super) fn could_hold(&self, origin: Origin, bytes: u64) -> bool {
        let protected = match origin {
            Origin::Trusted => 0,
            Origin::Layer => (self.used_by(Origin::Trusted)).min(self.limit() - self.layer_share()),
        };
        bytes <= self.limit() - protected
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.used() > self.limit()
    }

    pub(super) fn has_headroom(&self) -> bool {
        let limit = self.limit();
        self.used() + (limit / 100).min(MAX_HEADROOM_BYTES) <= limit
    }

    /// Whether layers use more than their share. They may do so while the space is otherwise
    /// unused, and their entries are then evicted first.
    pub(super) fn layers_exceed_share(&self) -> bool {
        self.used_by(Origin::Layer) > self.layer_share()
    }

    /// Whether an upload from `origin` may evict a trusted entry of `bytes`. A layer's upload may
    /// do so only if the remaining trusted entries still take at least the limit minus the layers'
    /// share.
    pub(super) fn may_evict_trusted(&self, origin: Origin, bytes: u64) -> bool {
        origin == Origin::Trusted
            || self.used_by(Origin::Trusted) + self.layer_share() >= self.limit() + bytes
    }

    /// Lowers the limit to nine tenths of what is in use. Returns true unless the limit was already
    /// lowered because of a full disk.
    pub(super) fn note_disk_full(&mut self) -> bool {
        let since = self.disk_full.map(|(at, _)| at.elapsed());
        if since.is_none_or(|since| since >= DISK_FULL_PAUSE) {
            self.disk_full = Some((Instant::now(), self.used() / 10 * 9));
        }
        since.is_none_or(|since| since >= DISK_FULL_TIME)
    }
}
