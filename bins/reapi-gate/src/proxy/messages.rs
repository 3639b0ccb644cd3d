//! gRPC's length-prefixed messages on an HTTP/2 stream.

use std::future::poll_fn;
use std::time::Duration;

use bytes::{Buf, Bytes};
use h2::{RecvStream, SendStream};

use super::wire::{self, Malformed};
use crate::policy::{Reason, Refusal};

/// A flag for compression, and the length.
const PREFIX: usize = 5;

/// One whole, uncompressed message with its prefix.
pub(crate) struct Frame(Bytes);

impl Frame {
    /// Frames what `write` appends.
    pub(crate) fn build(
        capacity: usize,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), Malformed>,
    ) -> Result<Self, Malformed> {
        let mut bytes = Vec::with_capacity(PREFIX + capacity);
        bytes.extend([0; PREFIX]);
        write(&mut bytes)?;
        let length = u32::try_from(bytes.len() - PREFIX).map_err(|_| Malformed)?;
        bytes[1..PREFIX].copy_from_slice(&length.to_be_bytes());
        Ok(Self(bytes.into()))
    }

    pub(crate) fn message(&self) -> &[u8] {
        &self.0[PREFIX..]
    }

    pub(crate) fn into_bytes(self) -> Bytes {
        self.0
    }
}

/// Reads a stream one message at a time. It holds no more than that one.
pub(crate) struct Reader {
    pub(crate) stream: RecvStream,
    unread: Bytes,
    /// What is left of a message that is being handed out in pieces.
    passing: usize,
    pub(super) max_bytes: usize,
    /// How long the sender may stay silent.
    pub(super) patience: Option<Duration>,
}

impl Reader {
    pub(crate) fn new(stream: RecvStream, max_bytes: u32) -> Self {
        Self {
            stream,
            unread: Bytes::new(),
            passing: 0,
            max_bytes: max_bytes as usize,
            patience: None,
        }
    }

    /// The next message, or `None` at a clean end.
    pub(crate) async fn next(&mut self) -> Result<Option<Frame>, Refusal> {
        if !self.fill().await? {
            return Ok(None);
        }
        if let Some(size) = self
            .frame_size(&self.unread)?
            .filter(|&size| size <= self.unread.len())
        {
            return Ok(Some(Frame(self.unread.split_to(size))));
        }
        let mut bytes = Vec::new();
        self.extend(&mut bytes, PREFIX).await?;
        let size = self.frame_size(&bytes)?.unwrap_or(PREFIX);
        bytes.reserve_exact(size - PREFIX);
        self.extend(&mut bytes, size).await?;
        Ok(Some(Frame(bytes.into())))
    }

    /// The next bytes, as they came, for as long as they belong to messages with no field 1. This
    /// saves copying a blob's chunks together. After `None`, [`Self::next`] has to take a turn.
    pub(super) async fn next_nameless(&mut self) -> Result<Option<Bytes>, Refusal> {
        if !self.fill().await? && self.passing > 0 {
            return Err(cut_off());
        }
        let mut rest = &self.unread[..];
        loop {
            let passed = self.passing.min(rest.len());
            self.passing -= passed;
            rest = &rest[passed..];
            match self.frame_size(rest) {
                Ok(Some(size))
                    if wire::is_nameless(&rest[PREFIX..size.min(rest.len())], size - PREFIX) =>
                {
                    self.passing = size
                }
                _ => break,
            }
        }
        let count = self.unread.len() - rest.len();
        Ok((count > 0).then(|| self.unread.split_to(count)))
    }

    async fn extend(&mut self, bytes: &mut Vec<u8>, size: usize) -> Result<(), Refusal> {
        while bytes.len() < size {
            if !self.fill().await? {
                return Err(cut_off());
            }
            let taken = self.unread.len().min(size - bytes.len());
            bytes.extend_from_slice(&self.unread[..taken]);
            self.unread.advance(taken);
        }
        Ok(())
    }

    /// Makes sure that something is unread, or says that the stream has ended.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        while self.unread.is_empty() {
            let chunk = match self.patience {
                Some(limit) => tokio::time::timeout(limit, receive(&mut self.stream))
                    .await
                    .map_err(|_| {
                        Reason::Stalled.because(format!(
                            "the request made no progress for {} s",
                            limit.as_secs()
                        ))
                    })?,
                None => receive(&mut self.stream).await,
            };
            match chunk.map_err(|_| Reason::Abandoned.because("the stream was reset"))? {
                Some(chunk) => self.unread = chunk,
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// The size, prefix included, of the frame that starts `bytes`.
    fn frame_size(&self, bytes: &[u8]) -> Result<Option<usize>, Refusal> {
        let Some(&[flag, length @ ..]) = bytes.first_chunk::<PREFIX>() else {
            return Ok(None);
        };
        let length = u32::from_be_bytes(length) as usize;
        if flag != 0 {
            Err(Reason::CompressedMessage.because("the gate can't check a gRPC-compressed message; turn that off, or use compressed-blobs"))
        } else if length > self.max_bytes {
            Err(Reason::TooLarge.because(format!(
                "a message of {length} bytes is past the limit of {}; send smaller ones, or raise the gate's `max_message_bytes`",
                self.max_bytes
            )))
        } else {
            Ok(Some(PREFIX + length))
        }
    }
}

fn cut_off() -> Refusal {
    Reason::MalformedRequest.because("the stream ends inside a message")
}

/// The next chunk. Taking it lets the peer send as much again, so unread data stays within a window.
pub(crate) async fn receive(stream: &mut RecvStream) -> Result<Option<Bytes>, h2::Error> {
    let chunk = stream.data().await.transpose()?;
    if let Some(chunk) = &chunk {
        stream.flow_control().release_capacity(chunk.len())?;
    }
    Ok(chunk)
}

/// Queues `chunk` once the peer has room for some of it, which passes backpressure along.
pub(super) async fn send(stream: &mut SendStream<Bytes>, chunk: Bytes) -> Result<(), h2::Error> {
    if chunk.is_empty() {
        return Ok(());
    }
    stream.reserve_capacity(chunk.len());
    while stream.capacity() == 0 {
        poll_fn(|cx| stream.poll_capacity(cx))
            .await
            .unwrap_or_else(|| Err(h2::Reason::CANCEL.into()))?;
    }
    stream.send_data(chunk, false)
}
