//! Writing one entry to a folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hallpass_core::internal::files;

use super::disk::{Disk, Reservation};
use super::format::{BLOCK_BYTES, Blocks, CHECKSUM_BYTES};
use super::space::disk_bytes;
use crate::base::lock;
use crate::store::failure::Failure;
use crate::store::key::Origin;

/// Nothing is visible before [`Writer::commit`]. Dropping it discards what was written.
pub(in crate::store) struct Writer {
    blocks: Blocks,
    /// The block that is being filled. The last one stays here until the commit.
    block: Vec<u8>,
    blocks_written: u64,
    /// Present once there is more than one block.
    upload: Option<UploadFile>,
    /// The disk space reserved so far. It grows as bytes arrive, so merely announcing a large blob
    /// evicts nothing.
    room: Reservation,
}

/// A file in `uploads/`, which is removed when this is dropped.
struct UploadFile {
    file: File,
    path: PathBuf,
}

impl Drop for UploadFile {
    fn drop(&mut self) {
        // After a commit, nothing has this name any more.
        let _ = fs::remove_file(&self.path);
    }
}

impl Writer {
    pub(super) fn new(disk: &Arc<Disk>, blocks: Blocks, origin: Origin) -> Result<Self, Failure> {
        if !lock(&disk.index.space).could_hold(origin, disk_bytes(blocks.size)) {
            return Err(Failure::full(format!(
                "{} bytes are more than the tenant's store has room for; leave them out of the cache, or raise `max_store_mib`",
                blocks.size
            )));
        }
        let capacity = blocks.size.min(BLOCK_BYTES as u64) as usize + CHECKSUM_BYTES;
        Ok(Self {
            blocks,
            block: Vec::with_capacity(capacity),
            blocks_written: 0,
            upload: None,
            room: Reservation::new(disk, origin),
        })
    }

    /// The caller writes no more than the entry's size in all.
    pub(in crate::store) async fn write(&mut self, mut data: &[u8]) -> Result<(), Failure> {
        while !data.is_empty() {
            if self.block.len() == BLOCK_BYTES {
                self.write_block().await?;
            }
            let (now, later) = data.split_at(data.len().min(BLOCK_BYTES - self.block.len()));
            self.block.extend_from_slice(now);
            data = later;
        }
        Ok(())
    }

    pub(in crate::store) async fn commit(mut self) -> Result<(), Failure> {
        match self.upload {
            Some(_) => self.write_block().await?,
            None => self.seal_block().await?,
        }
        let Self { blocks, room, .. } = &self;
        // Most entries have one block, which goes straight to its final name. No reader can open it
        // meanwhile, and if the gate is killed meanwhile, it fails its checksum.
        let create = |path: &Path| match &self.upload {
            Some(upload) => fs::rename(&upload.path, path).and_then(|()| upload.file.metadata()),
            None => {
                let mut file = create_file(path)?;
                file.write_all(&self.block)?;
                file.metadata()
            }
        };
        let insert = || room.disk.index.insert(*blocks, room.origin, create);
        room.disk.write(room.origin, insert).await?;
        self.room.hand_over();
        Ok(())
    }

    /// Reserves room for the current block, and appends its checksum.
    async fn seal_block(&mut self) -> Result<(), Failure> {
        let size = self.blocks_written * BLOCK_BYTES as u64 + self.block.len() as u64;
        self.room.raise_to(disk_bytes(size)).await?;
        self.blocks.seal(self.blocks_written, &mut self.block);
        Ok(())
    }

    async fn write_block(&mut self) -> Result<(), Failure> {
        self.seal_block().await?;
        let Reservation { disk, origin, .. } = &self.room;
        let write = || {
            let upload = match &mut self.upload {
                Some(upload) => upload,
                absent => {
                    let path = disk.index.layout.upload(disk.next_upload_number());
                    let file = create_file(&path)?;
                    absent.insert(UploadFile { file, path })
                }
            };
            Blocks::seek(&upload.file, self.blocks_written)?;
            upload.file.write_all(&self.block)
        };
        disk.write(*origin, write).await?;
        self.blocks_written += 1;
        self.block.clear();
        Ok(())
    }
}

fn create_file(path: &Path) -> io::Result<File> {
    (files::private_options().create(true))
        .truncate(true)
        .open(path)
}
