//! One call's use of a store. Whatever it holds is charged to the call's memory account.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::failed::Failed;
use crate::digest::{Compressor, Digest};
use crate::proxy::limits::{Account, Charge};
use crate::store::{Download, Failure, Origin, Store, Upload};

/// The largest action result or `Directory` that is held in memory.
pub(super) const MAX_MESSAGE_BYTES: usize = 64 << 20;
/// How many blobs of one call are read or written concurrently.
pub(super) const BLOBS_AT_ONCE: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Session<'a> {
    pub(super) store: &'a Store,
    pub(super) origin: Origin,
    pub(super) account: &'a Account,
}

impl<'a> Session<'a> {
    /// Reads a whole download into memory. `None` means that it is absent, damaged or too large.
    pub(super) async fn collect(
        self,
        download: Option<Download<'_>>,
    ) -> Result<Option<Bytes>, Failed> {
        let Some(mut download) = download else {
            return Ok(None);
        };
        let (mut all, mut charge) = (Vec::new(), self.account.charge(0)?);
        loop {
            match download.next().await {
                Ok(Some(piece)) if all.len() + piece.len() <= MAX_MESSAGE_BYTES => {
                    charge.grow(piece.len())?;
                    all.extend_from_slice(&piece);
                }
                Ok(None) => return Ok(Some(charge.attach(all))),
                Ok(Some(_)) | Err(Failure::Damaged) => return Ok(None),
                Err(failure) => return Err(failure.into()),
            }
        }
    }

    /// Each blob, in the order given. The caller limits their total size.
    pub(super) async fn read_blobs(self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>, Failed> {
        let read = |at: usize| async move {
            let download = self.store.read_blob(digests[at], 0..u64::MAX, self.origin);
            self.collect(download.await?).await
        };
        let reads = stream::iter(0..digests.len()).map(read);
        reads.buffered(BLOBS_AT_ONCE).try_collect().await
    }

    pub(super) async fn start_upload(
        self,
        digest: Digest,
        compressor: Compressor,
    ) -> Result<ChargedUpload<'a>, Failed> {
        let upload = self.store.write_blob(digest, compressor, self.origin);
        let upload = upload.await?;
        Ok(ChargedUpload {
            charge: self.account.charge(upload.memory())?,
            charged: upload.memory(),
            upload,
        })
    }

    pub(super) async fn write_blob(
        self,
        digest: Digest,
        compressor: Compressor,
        data: &[u8],
    ) -> Result<(), Failed> {
        let mut upload = self.start_upload(digest, compressor).await?;
        upload.write(data).await?;
        upload.finish().await
    }
}

/// An upload whose buffers are charged to the call's account.
pub(super) struct ChargedUpload<'a> {
    upload: Upload<'a>,
    charge: Charge,
    charged: usize,
}

impl ChargedUpload<'_> {
    pub(super) async fn write(&mut self, mut data: &[u8]) -> Result<(), Failed> {
        while self.upload.step(&mut data).await? {
            if let more @ 1.. = self.upload.memory().saturating_sub(self.charged) {
                self.charge.grow(more)?;
                self.charged += more;
            }
        }
        Ok(())
    }

    pub(super) async fn finish(self) -> Result<(), Failed> {
        Ok(self.upload.finish().await?)
    }
}
