//! A folder's background thread. It builds the index at the start, while calls are already being
//! served. From then on it enforces a limit that was lowered, and saves the times of last use.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::disk::Disk;
use super::index::Index;
use super::layout;
use crate::base::{cant_start, lock, log};
use crate::store::key::{Key, Origin};

const TICK: Duration = Duration::from_secs(1);
/// How often the times of last use are saved. A gate that is killed loses the times since the last
/// save, but no entries.
const SAVE_PERIOD: Duration = Duration::from_secs(60);
/// The longest that saving may delay a stop.
const LAST_SAVE_TIME: Duration = Duration::from_secs(2);

/// Dropping it stops the thread, and waits for that.
pub(super) struct Maintenance(Option<(Sender<()>, JoinHandle<()>)>);

impl Maintenance {
    pub(super) fn start(disk: Arc<Disk>) -> hallpass_core::Result<Self> {
        let (running, stop) = mpsc::channel();
        let thread = std::thread::Builder::new().name("gate-store".to_owned());
        let thread = thread.spawn(move || run(&disk, &stop));
        Ok(Self(Some((running, thread.map_err(cant_start)?))))
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            let _ = thread.join();
        }
    }
}

/// `stop` carries no messages. Its sender is dropped to end the thread.
fn run(disk: &Disk, stop: &Receiver<()>) {
    let is_running = || stop.try_recv() == Err(TryRecvError::Empty);
    scan(&disk.index, is_running);
    disk.eviction.forget_candidates();
    let mut saved = Instant::now();
    while is_running() {
        measure_folders(&disk.index);
        disk.eviction.make_room(&disk.index, Origin::Trusted);
        if saved.elapsed() >= SAVE_PERIOD {
            save_uses(&disk.index, is_running);
            saved = Instant::now();
        }
        if stop.recv_timeout(TICK) != Err(RecvTimeoutError::Timeout) {
            break;
        }
    }
    let stopped = Instant::now();
    save_uses(&disk.index, || stopped.elapsed() < LAST_SAVE_TIME);
}

fn scan(index: &Index, may_continue: impl Fn() -> bool) {
    for (kind, folder) in index.layout.entry_folders() {
        let listing = fs::read_dir(&folder).inspect_err(|error| {
            let folder = folder.display();
            log(format_args!(
                "warning: can't list {folder}, so its entries are misses: {error}"
            ));
        });
        for file in listing.into_iter().flatten().map_while(Result::ok) {
            if !may_continue() {
                return;
            }
            // The first call brings the metadata into the system's cache without a lock held. Only
            // the second can be relied on, since a call may have removed the file in between.
            if let Some((key, origin)) = layout::parse_name(kind, &file.file_name())
                && file.metadata().is_ok()
            {
                index.adopt(&mut index.shard(&key), &key, origin, || file.metadata());
            }
        }
    }
    index.is_complete.store(true, SeqCst);
}

fn measure_folders(index: &Index) {
    let grown = index.layout.folder_growth();
    let entries = index.count(Origin::Trusted) + index.count(Origin::Layer);
    lock(&index.space).note_folder_growth(grown, entries);
}

fn save_uses(index: &Index, may_continue: impl Fn() -> bool) {
    for shard in index.shards() {
        let unsaved = shard.iter().filter(|(_, entry)| entry.has_unsaved_use);
        let keys: Vec<Key> = unsaved.map(|(key, _)| *key).collect();
        drop(shard);
        for key in keys {
            if !may_continue() {
                return;
            }
            if let Some(entry) = index.shard(&key).get_mut(&key) {
                index.save_use(&key, entry);
            }
        }
    }
}
