//! Verifying a ByteStream.Write while it is forwarded, without holding the blob.
//!
//! Each byte is hashed before the backend gets it. The blob's last byte, `finish_write` and the end
//! of the stream are forwarded only if the hash is right, so a backend never sees a wrong upload
//! finish, whichever of the three it waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use prost::encoding::decode_varint;

use super::claim::{malformed, mismatch};
use crate::digest::{Compressor, Digest, Mismatch, Verifier};
use crate::policy::{Reason, Refusal};
use crate::proxy::aborted::CallAborted;
use crate::proxy::limits::{Account, Charge};
use crate::proxy::messages::{Frame, PassThrough, Reader};
use crate::proxy::responses::Edit;
use crate::proxy::upload::check_same_name;
use crate::proxy::wire::{self, Malformed};

// Field numbers of `WriteRequest`.
const NAME: u32 = 1;
const OFFSET: u32 = 2;
const FINISH: u32 = 3;
const DATA: u32 = 10;
/// The encoded keys of the offset, which is a varint, and of the data, which has a length.
const OFFSET_KEY: u8 = (OFFSET as u8) << 3;
const DATA_KEY: u8 = (DATA as u8) << 3 | 2;

/// Decompressed data is forwarded in messages of about this size.
const MESSAGE_BYTES: usize = 128 << 10;

pub(in crate::proxy) struct VerifiedWrite {
    /// The resource name as the caller gave it.
    given_name: String,
    digest: Digest,
    verifier: Verifier,
    /// Present if the caller's data is compressed.
    decompression: Option<Decompression>,
    /// How many bytes of data have come from the caller, and how many have gone to the backend.
    received: u64,
    sent: u64,
    /// Whether the caller has set `finish_write`.
    is_finishing: bool,
    /// The data of the caller's last message, until all that it expands to has been sent.
    unsent: Option<Bytes>,
}

struct Decompression {
    /// The memory charge for the decoder.
    charge: Charge,
    /// The `committed_size` to tell the caller: -1, which means that the blob was there already,
    /// until the upload is complete, and then its compressed size.
    committed: Arc<AtomicI64>,
}

impl VerifiedWrite {
    /// Checks the `first` message, and returns the one to send in its place, which has `name`.
    pub(in crate::proxy) fn start(
        (digest, compressor): (Digest, Compressor),
        first: &Frame,
        name: &str,
        account: &Account,
    ) -> Result<(Self, Frame), Refusal> {
        let decompression = match compressor {
            Compressor::Identity => None,
            Compressor::Zstd => Some(Decompression {
                charge: account.charge(0)?,
                committed: Arc::new(AtomicI64::new(-1)),
            }),
        };
        let mut write = Self {
            given_name: wire::name(first.message()).map_err(malformed)?.to_owned(),
            digest,
            verifier: Verifier::new(digest, compressor),
            decompression,
            received: 0,
            sent: 0,
            is_finishing: false,
            unsent: None,
        };
        // An empty blob has no last byte to hold back: its name alone may finish the upload.
        if digest.size == 0 {
            (write.verifier.finish()).map_err(|cause| refusal(digest, cause))?;
        }
        write.accept(first.clone())?;
        let (first, _) = write.produce(name)?;
        Ok((write, first))
    }

    /// The edit that makes the response's `committed_size` count compressed bytes, as the caller
    /// expects. The backend counts decompressed bytes.
    pub(in crate::proxy) fn response_edit<'a>(&self) -> Option<Edit<'a>> {
        (self.decompression.as_ref()).map(|decompression| Edit::CommittedSize {
            plain: self.digest.size,
            compressed: Arc::clone(&decompression.committed),
        })
    }

    /// The next bytes as they arrived, if they belong to ordinary uncompressed chunks. After `None`,
    /// use [`Self::next_message`].
    pub(in crate::proxy) async fn next_uncopied(
        &mut self,
        from: &mut Reader<'_>,
    ) -> Result<Option<Bytes>, Refusal> {
        if self.decompression.is_some() || self.is_finishing {
            return Ok(None);
        }
        from.next_uncopied(self).await
    }

    /// The next message for the backend, or `None` once the stream has ended with a correct blob.
    pub(in crate::proxy) async fn next_message(
        &mut self,
        from: &mut Reader<'_>,
    ) -> Result<Option<Frame>, CallAborted> {
        loop {
            if self.unsent.is_some() {
                // A small message may expand to gigabytes, and other calls share this thread.
                tokio::task::yield_now().await;
            } else if let Some(frame) = from.next().await? {
                let name = wire::name(frame.message()).map_err(malformed)?;
                check_same_name(&self.given_name, name)?;
                self.accept(frame)?;
            } else {
                self.finish()?;
                return Ok(None);
            }
            if let (frame, false) = self.produce("")? {
                return Ok(Some(from.hold(frame)?));
            }
        }
    }

    /// Takes the data of one of the caller's messages, if it continues where the last one ended.
    fn accept(&mut self, frame: Frame) -> Result<(), Refusal> {
        let message = frame.into_message();
        let read = || {
            let [offset, finish, data] = wire::singular(&message, [OFFSET, FINISH, DATA])?;
            Ok::<_, Malformed>((offset.number()?, finish.number()? != 0, data.bytes()?))
        };
        let (offset, finish, data) = read().map_err(malformed)?;
        if self.is_finishing {
            return Err(Reason::MalformedRequest.because("the Write goes on after `finish_write`"));
        }
        if offset != self.received {
            return Err(Reason::UnverifiableUpload.because(format!(
                "the gate must verify this caller's uploads from start to end, so `write_offset` must be {} and not {}; upload the whole blob again",
                self.received,
                offset.cast_signed()
            )));
        }
        self.received += data.len() as u64;
        self.is_finishing = finish;
        self.unsent = Some(message.slice_ref(data));
        Ok(())
    }

    /// Verifies some of the unsent data, and makes a message of it with the resource name `name`.
    /// Also returns whether that message has neither data nor `finish_write`.
    fn produce(&mut self, name: &str) -> Result<(Frame, bool), Refusal> {
        let (digest, unsent) = (self.digest, self.unsent.take().unwrap_or_default());
        let (mut input, mut decompressed) = (&unsent[..], Vec::new());
        while let Some(plain) = (self.verifier.step(&mut input)).map_err(|e| refusal(digest, e))? {
            if self.decompression.is_some() {
                decompressed.extend_from_slice(plain);
            }
            if decompressed.len() >= MESSAGE_BYTES {
                self.unsent = Some(unsent.slice_ref(input));
                break;
            }
        }
        let data = match &mut self.decompression {
            Some(decompression) => {
                decompression.charge.grow_to(self.verifier.memory())?;
                &decompressed[..]
            }
            None => &unsent[..],
        };
        let is_last = self.is_finishing && self.unsent.is_none();
        if is_last {
            self.finish()?;
        }
        let frame = Frame::build(name.len() + data.len() + 32, |out| {
            if !name.is_empty() {
                wire::put_bytes(out, NAME, name.as_bytes());
            }
            for (number, value) in [(OFFSET, self.sent), (FINISH, is_last.into())] {
                if value != 0 {
                    wire::put_number(out, number, value);
                }
            }
            if !data.is_empty() {
                wire::put_bytes(out, DATA, data);
            }
            Ok(())
        });
        self.sent += data.len() as u64;
        Ok((frame.map_err(malformed)?, data.is_empty() && !is_last))
    }

    fn finish(&mut self) -> Result<(), Refusal> {
        (self.verifier.finish()).map_err(|cause| refusal(self.digest, cause))?;
        if let Some(decompression) = &self.decompression {
            (decompression.committed).store(self.received.cast_signed(), Relaxed);
        }
        Ok(())
    }
}

/// Lets through the messages that hold exactly the expected offset and then data, which is how
/// clients encode every chunk but the first and the last.
impl PassThrough for VerifiedWrite {
    fn begin(&mut self, start: &[u8], length: usize) -> Result<Option<usize>, Refusal> {
        let mut rest = start;
        let mut field = |key| {
            rest = rest.strip_prefix(&[key])?;
            decode_varint(&mut rest).ok()
        };
        let (Some(offset), Some(size)) = (field(OFFSET_KEY), field(DATA_KEY)) else {
            return Ok(None);
        };
        let head = start.len() - rest.len();
        if offset != self.received || size != (length - head) as u64 {
            return Ok(None);
        }
        self.received += size;
        self.sent += size;
        Ok(Some(head))
    }

    fn inspect(&mut self, mut data: &[u8]) -> Result<(), Refusal> {
        let digest = self.digest;
        (self.verifier.step(&mut data).map(drop)).map_err(|cause| refusal(digest, cause))
    }
}

/// The audit row of a verified Write has the digest already, so only the refusal is needed.
fn refusal(digest: Digest, cause: Mismatch) -> Refusal {
    mismatch(digest, cause).refusal
}
