//! Reading one entry from a folder.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::disk::Disk;
use super::format::BLOCK_BYTES;
use super::index::OpenEntry;
use crate::store::failure::Failure;
use crate::store::key::{Key, Origin};

const BLOCK: u64 = BLOCK_BYTES as u64;

/// A reader of one entry. It keeps the file open, so evicting the entry doesn't disturb it.
pub(in crate::store) struct Reader {
    disk: Arc<Disk>,
    entry: Arc<OpenEntry>,
    /// The bytes that are still to be read. `None` once they all have been.
    range: Option<Range<u64>>,
}

impl Reader {
    /// Opens `key`, if it has `size` where one is given. The range is cut to the entry's size.
    pub(super) async fn open(
        disk: &Arc<Disk>,
        (key, size): (Key, Option<u64>),
        range: Range<u64>,
        user: Origin,
    ) -> Result<Option<Self>, Failure> {
        let open = move |disk: &Disk| disk.index.open(&key, size, user);
        let entry = match disk.index.is_cached(&key) {
            true => open(disk)?,
            false => disk.in_background(open).await??,
        };
        let Some(entry) = entry else {
            return Ok(None);
        };
        let size = entry.blocks.size;
        Ok(Some(Self {
            disk: Arc::clone(disk),
            entry: Arc::new(entry),
            // An empty entry still has a checksum to verify.
            range: Some(range.start..range.end.min(size)).filter(|r| !r.is_empty() || size == 0),
        }))
    }

    /// The next piece, which has passed its checksum.
    pub(in crate::store) async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let Some(range) = self.range.take() else {
            return Ok(None);
        };
        let (entry, number) = (Arc::clone(&self.entry), range.start / BLOCK);
        let read = move |disk: &Disk| {
            let block = entry.blocks.read(&entry.file, number);
            if block.is_none() {
                disk.index.remove_damaged(&entry);
            }
            block
        };
        // Reading from the system's cache takes less time than handing the work to another thread.
        let block = Bytes::from(
            match (self.entry.blocks).read_if_cached(&self.entry.file, number) {
                Some(block) => block,
                None => (self.disk.in_background(read).await?).ok_or(Failure::Damaged)?,
            },
        );
        let (start, end) = (number * BLOCK, range.end.min((number + 1) * BLOCK));
        self.range = Some(end..range.end).filter(|rest| !rest.is_empty());
        let piece = (range.start - start) as usize..(end - start) as usize;
        Ok(Some(block.slice(piece)))
    }
}
