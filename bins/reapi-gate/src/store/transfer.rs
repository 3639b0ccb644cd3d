//! A download from a store or an upload to it, of either kind. Each moves a piece at a time.

use bytes::Bytes;

use super::failure::Failure;
use super::{bucket, folder};
use crate::base::yield_to_ready_tasks;
use crate::digest::{Compressor, Digest, Verifier};

/// An upload yields to other calls each time it has handled this many bytes.
const BYTES_PER_TURN: usize = 256 << 10;

/// About the most memory that a download or an upload of `size` bytes holds at once.
pub(crate) fn transfer_memory(size: u64) -> usize {
    size.min(512 << 10) as usize
}

pub(crate) struct Download<'a>(pub(super) Reader<'a>);

pub(super) enum Reader<'a> {
    Empty,
    Folder(folder::Reader),
    Bucket(Box<bucket::Reader<'a>>),
}

impl Download<'_> {
    /// The next piece. The pieces are known to be right only once this has returned `None`.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match &mut self.0 {
            Reader::Empty => Ok(None),
            Reader::Folder(reader) => reader.next().await,
            Reader::Bucket(reader) => Box::pin(reader.next()).await,
        }
    }
}

pub(super) enum Writer<'a> {
    /// For a blob that the store already has.
    Discard,
    Folder(folder::Writer),
    Bucket(Box<bucket::Writer<'a>>),
}

impl Writer<'_> {
    pub(super) async fn write(&mut self, data: &[u8]) -> Result<(), Failure> {
        match self {
            Self::Discard => Ok(()),
            Self::Folder(writer) => writer.write(data).await,
            Self::Bucket(writer) => Box::pin(writer.write(data)).await,
        }
    }

    pub(super) async fn commit(self) -> Result<(), Failure> {
        match self {
            Self::Discard => Ok(()),
            Self::Folder(writer) => writer.commit().await,
            Self::Bucket(writer) => Box::pin(writer.commit()).await,
        }
    }
}

/// The only way for a blob to get into a store. Dropping it discards what was written.
pub(crate) struct Upload<'a> {
    verifier: Verifier,
    writer: Writer<'a>,
    size: u64,
    bytes_this_turn: usize,
}

impl<'a> Upload<'a> {
    pub(super) fn new(digest: Digest, compressor: Compressor, writer: Writer<'a>) -> Self {
        Self {
            verifier: Verifier::new(digest, compressor),
            writer,
            size: digest.size,
            bytes_this_turn: 0,
        }
    }

    /// About the memory that it holds, which grows while it decompresses.
    pub(crate) fn memory(&self) -> usize {
        self.verifier.memory() + transfer_memory(self.size)
    }

    /// Takes some of `data`, the bytes as the caller sent them, compressed or not. Call it until it
    /// returns `false`.
    pub(crate) async fn step(&mut self, data: &mut &[u8]) -> Result<bool, Failure> {
        let Some(plain) = self.verifier.step(data)? else {
            return Ok(false);
        };
        self.writer.write(plain).await?;
        self.bytes_this_turn += plain.len();
        if self.bytes_this_turn >= BYTES_PER_TURN {
            self.bytes_this_turn = 0;
            yield_to_ready_tasks().await;
        }
        Ok(true)
    }

    /// Stores the blob, if its bytes fit its digest.
    pub(crate) async fn finish(mut self) -> Result<(), Failure> {
        self.verifier.finish()?;
        self.writer.commit().await
    }
}
