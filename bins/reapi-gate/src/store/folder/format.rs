//! The contents of an entry's file: blocks of data, each followed by a checksum.
//!
//! The checksum is a CRC-32C of the entry's key, its size, the block's number and the block's data.
//! So a reader notices a file that was cut short, changed, reordered or copied over another before
//! it hands out any wrong byte, wherever it starts to read. That is also why no upload waits for
//! `fsync`: whatever a power cut leaves half-written fails its checksum, and is a miss.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use crate::store::key::Key;

pub(super) const BLOCK_BYTES: usize = 128 << 10;
pub(super) const CHECKSUM_BYTES: usize = 4;
const STORED_BLOCK_BYTES: u64 = (BLOCK_BYTES + CHECKSUM_BYTES) as u64;

/// How the data of one entry is split into blocks.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    pub(super) key: Key,
    /// The size of the data, without checksums.
    pub(super) size: u64,
}

/// The length of the file for `size` bytes of data.
pub(super) fn file_length(size: u64) -> u64 {
    size.saturating_add(block_count(size) * CHECKSUM_BYTES as u64)
}

/// The size of the data in a file of `length` bytes, if an entry's file can have that length.
pub(super) fn data_size(length: u64) -> Option<u64> {
    let checksums = length.div_ceil(STORED_BLOCK_BYTES) * CHECKSUM_BYTES as u64;
    (length.checked_sub(checksums)).filter(|size| file_length(*size) == length)
}

/// Empty data has one block too, so that an empty file is never a valid entry.
fn block_count(size: u64) -> u64 {
    size.div_ceil(BLOCK_BYTES as u64).max(1)
}

impl Blocks {
    pub(super) fn count(&self) -> u64 {
        block_count(self.size)
    }

    /// Appends the checksum to the data of block `number`.
    pub(super) fn seal(&self, number: u64, block: &mut Vec<u8>) {
        let checksum = self.checksum(number, block);
        block.extend_from_slice(&checksum);
    }

    /// Moves `file` to the start of block `number`.
    pub(super) fn seek(mut file: &File, number: u64) -> io::Result<()> {
        (file.seek(SeekFrom::Start(number * STORED_BLOCK_BYTES))).map(drop)
    }

    /// The data of block `number`. `None` means damage, and a sector that can't be read counts as that.
    pub(super) fn read(&self, mut file: &File, number: u64) -> Option<Vec<u8>> {
        self.read_with(number, |block| {
            (Self::seek(file, number).and_then(|()| file.read_exact(block))).is_ok()
        })
    }

    /// The data of block `number`, if it is intact and can be had without waiting for the disk.
    #[cfg(target_os = "linux")]
    pub(super) fn read_if_cached(&self, file: &File, number: u64) -> Option<Vec<u8>> {
        use rustix::io::{ReadWriteFlags, preadv2};
        self.read_with(number, |block| {
            let (length, offset) = (block.len(), number * STORED_BLOCK_BYTES);
            let buffers = &mut [io::IoSliceMut::new(block)];
            preadv2(file, buffers, offset, ReadWriteFlags::NOWAIT) == Ok(length)
        })
    }

    /// Other systems have no way to tell whether a read would wait for the disk.
    #[cfg(not(target_os = "linux"))]
    pub(super) fn read_if_cached(&self, _: &File, _: u64) -> Option<Vec<u8>> {
        None
    }

    fn read_with(&self, number: u64, fill: impl FnOnce(&mut [u8]) -> bool) -> Option<Vec<u8>> {
        let left = self.size.checked_sub(number * BLOCK_BYTES as u64)?;
        let length = left.min(BLOCK_BYTES as u64) as usize;
        let mut block = vec![0; length + CHECKSUM_BYTES];
        let is_intact =
            fill(&mut block) && block[length..] == self.checksum(number, &block[..length]);
        block.truncate(length);
        is_intact.then_some(block)
    }

    fn checksum(&self, number: u64, data: &[u8]) -> [u8; CHECKSUM_BYTES] {
        let mut position = [0; 49];
        position[..32].copy_from_slice(&self.key.hash);
        position[32..40].copy_from_slice(&self.size.to_le_bytes());
        position[40..48].copy_from_slice(&number.to_le_bytes());
        position[48] = self.key.kind as u8;
        crc32c::crc32c_append(crc32c::crc32c(&position), data).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_gives_back_its_size_or_none() {
        let block = BLOCK_BYTES as u64;
        for size in [0, 1, block - 1, block, block + 1, 2 * block, 5 << 30] {
            assert_eq!(data_size(file_length(size)), Some(size));
        }
        for length in [0, 3, block + 5, block + 8] {
            assert_eq!(data_size(length), None, "{length}");
        }
    }
}
