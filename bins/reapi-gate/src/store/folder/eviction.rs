//! Removing the least recently used entries.
//!
//! The index keeps no list in order of use, which would cost memory and a shared lock on every
//! lookup. Instead, one pass over the index collects the oldest entries, and eviction works through
//! those, skipping any that were used since.

use std::collections::BinaryHeap;
use std::fs::File;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::index::{Index, Time};
use super::space::disk_bytes;
use crate::base::lock;
use crate::store::key::{Key, Origin};

/// One pass collects a sixteenth of the entries, and at least this many.
const LEAST_CANDIDATES: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    last_used: Time,
    key: Key,
    size: u64,
}

#[derive(Default)]
pub(super) struct Eviction {
    /// The entries to evict next, indexed by `Origin`, with the oldest last. The lock also lets
    /// only one thread evict at a time.
    candidates: Mutex<[Vec<Candidate>; 2]>,
    /// The number of evicted entries, indexed by `Origin`.
    pub(super) counts: [AtomicU64; 2],
    /// How many seconds the most recently evicted trusted entry had gone unused.
    pub(super) last_idle_seconds: AtomicU64,
}

impl Eviction {
    /// Evicts on behalf of an upload from `uploader`, and says whether the folder is then within
    /// its limit.
    pub(super) fn make_room(&self, index: &Index, uploader: Origin) -> bool {
        let mut candidates = lock(&self.candidates);
        if !lock(&index.space).is_over_limit() {
            return true;
        }
        while !lock(&index.space).has_headroom() {
            let [trusted, layer] = [Origin::Trusted, Origin::Layer]
                .map(|origin| oldest(index, origin, &mut candidates[origin as usize]));
            let space = lock(&index.space);
            let trusted = trusted.filter(|entry| {
                space.may_evict_trusted(uploader, disk_bytes(entry.size))
                    && !(layer.is_some() && space.layers_exceed_share())
            });
            let Some(victim) = trusted.into_iter().chain(layer).min() else {
                return !space.is_over_limit();
            };
            drop(space);
            self.evict(index, &victim);
        }
        true
    }

    /// Drops the candidates, since the index has gained entries that may be older.
    pub(super) fn forget_candidates(&self) {
        *lock(&self.candidates) = Default::default();
    }

    fn evict(&self, index: &Index, victim: &Candidate) {
        let mut shard = index.shard(&victim.key);
        let entry = shard.get(&victim.key).copied();
        let Some(entry) = entry.filter(|entry| entry.last_used == victim.last_used) else {
            return;
        };
        // Freeing a large file's blocks is slow. Keeping the file open defers that work until it is
        // closed, which happens after the shard is unlocked.
        let path = || index.layout.entry(&victim.key, entry.origin);
        let large = (entry.size > 1 << 20).then(|| File::open(path()));
        index.remove(&mut shard, &victim.key);
        drop((shard, large));
        self.counts[entry.origin as usize].fetch_add(1, Relaxed);
        if entry.origin == Origin::Trusted {
            let idle = index.now().saturating_sub(entry.last_used);
            self.last_idle_seconds.store(idle / 1_000_000_000, Relaxed);
        }
    }
}

/// The least recently used entry of `origin`.
fn oldest(index: &Index, origin: Origin, candidates: &mut Vec<Candidate>) -> Option<Candidate> {
    while let Some(candidate) = candidates.last() {
        let entry = index.shard(&candidate.key).get(&candidate.key).copied();
        if entry.is_some_and(|entry| entry.last_used == candidate.last_used) {
            return Some(*candidate);
        }
        candidates.pop();
    }
    if index.count(origin) > 0 {
        *candidates = collect(index, origin);
    }
    candidates.last().copied()
}

fn collect(index: &Index, origin: Origin) -> Vec<Candidate> {
    let wanted = (index.count(origin) / 16).max(LEAST_CANDIDATES) as usize;
    let mut oldest = BinaryHeap::new();
    for shard in index.shards() {
        for (key, entry) in shard.iter().filter(|(_, entry)| entry.origin == origin) {
            let candidate = Candidate {
                last_used: entry.last_used,
                key: *key,
                size: entry.size,
            };
            if oldest.len() < wanted {
                oldest.push(candidate);
            } else if let Some(mut newest) = oldest.peek_mut().filter(|top| candidate < **top) {
                *newest = candidate;
            }
        }
    }
    let mut oldest = oldest.into_sorted_vec();
    oldest.reverse();
    oldest
}
