//! gRPC's length-prefixed messages on an HTTP/2 stream.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;
use h2::{RecvStream, SendStream};

use super::inflow::{ALLOWANCE, Inflow};
use super::limits::Account;
use super::wire::Malformed;
use crate::policy::{Reason, Refusal};

/// The size of a message's prefix: one byte that says whether it is compressed, and four for its
/// length.
const PREFIX: usize = 5;

/// One whole gRPC message with its length prefix. It is not an HTTP/2 frame.
#[derive(Clone)]
pub(crate) struct Frame(Bytes);

impl Frame {
    /// Builds a frame from the message that `write` appends. `capacity` is a guess at its size.
    pub(crate) fn build(
        capacity: usize,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), Malformed>,
    ) -> Result<Self, Malformed> {
        let mut bytes = Self::start(capacity);
        write(&mut bytes)?;
        Self::finish(bytes)
    }

    /// A buffer to append a message to, and then to give to [`Self::finish`].
    pub(super) fn start(capacity: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(PREFIX + capacity);
        bytes.extend([0; PREFIX]);
        bytes
    }

    pub(super) fn finish(mut bytes: Vec<u8>) -> Result<Self, Malformed> {
        let length = u32::try_from(bytes.len() - PREFIX).map_err(|_| Malformed)?;
        bytes[1..PREFIX].copy_from_slice(&length.to_be_bytes());
        Ok(Self(bytes.into()))
    }

    /// The message whose fields all have their default values.
    pub(super) fn empty() -> Self {
        Self(Bytes::from_static(&[0; PREFIX]))
    }

    pub(crate) fn message(&self) -> &[u8] {
        &self.0[PREFIX..]
    }

    /// The message without its prefix. It is not copied, and stays charged to its account.
    pub(super) fn into_message(self) -> Bytes {
        self.0.slice(PREFIX..)
    }

    /// Frames a copy of `message`.
    pub(super) fn of(message: &[u8]) -> Result<Self, Malformed> {
        Self::build(message.len(), |out| {
            out.extend_from_slice(message);
            Ok(())
        })
    }

    /// The size with the prefix.
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn into_bytes(self) -> Bytes {
        self.0
    }
}

/// Chooses the messages that [`Reader::next_uncopied`] hands out in pieces, and checks them.
pub(super) trait PassThrough {
    /// `start` is what has arrived of a message of `length` bytes. To let the message through,
    /// returns how many bytes of `start` need not be inspected.
    fn begin(&mut self, start: &[u8], length: usize) -> Result<Option<usize>, Refusal>;

    /// Sees each piece of the rest of such a message before it is handed out.
    fn inspect(&mut self, _piece: &[u8]) -> Result<(), Refusal> {
        Ok(())
    }
}

/// Reads a stream one message at a time, and buffers no more than that message.
pub(crate) struct Reader<'a> {
    pub(crate) inflow: Inflow<'a>,
    unread: Bytes,
    /// How many bytes remain of a message that [`Self::next_uncopied`] is handing out in pieces.
    passing: usize,
    pub(super) max_bytes: usize,
    /// How long the sender may stay silent.
    pub(super) idle_limit: Option<Duration>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(stream: RecvStream, max_bytes: u32, account: &'a Account) -> Self {
        Self {
            inflow: Inflow::new(stream, account),
            unread: Bytes::new(),
            passing: 0,
            max_bytes: max_bytes as usize,
            idle_limit: None,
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
        Box::pin(self.assemble()).await.map(Some)
    }

    /// Copies together a message that spans several chunks. The buffer grows with the data that has
    /// arrived, so announcing a large message reserves nothing.
    async fn assemble(&mut self) -> Result<Frame, Refusal> {
        let mut bytes = Vec::new();
        self.extend(&mut bytes, PREFIX).await?;
        let size = self.frame_size(&bytes)?.unwrap_or(PREFIX);
        if size <= ALLOWANCE {
            self.extend(&mut bytes, size).await?;
            return self.inflow.hold(bytes.into()).map(Frame);
        }
        let mut charge = self.inflow.account.charge(PREFIX)?;
        while bytes.len() < size {
            let room = (bytes.len() * 4)
                .max(self.unread.len())
                .max(ALLOWANCE)
                .min(size);
            charge.grow(room - bytes.len())?;
            bytes.reserve_exact(room - bytes.len());
            self.extend(&mut bytes, room).await?;
        }
        Ok(Frame(charge.attach(bytes)))
    }

    /// Charges `frame`, which the gate built, to the memory account until the frame is dropped.
    pub(super) fn hold(&mut self, frame: Frame) -> Result<Frame, Refusal> {
        self.inflow.hold(frame.0).map(Frame)
    }

    /// The next bytes as they arrived, for as long as `filter` lets their messages through. This
    /// saves copying the pieces of each message together. After `None`, use [`Self::next`].
    pub(super) async fn next_uncopied(
        &mut self,
        filter: &mut impl PassThrough,
    ) -> Result<Option<Bytes>, Refusal> {
        if !self.fill().await? && self.passing > 0 {
            return Err(cut_off());
        }
        let mut rest = &self.unread[..];
        loop {
            let (passed, after) = rest.split_at(self.passing.min(rest.len()));
            filter.inspect(passed)?;
            self.passing -= passed.len();
            rest = after;
            let Ok(Some(size)) = self.frame_size(rest) else {
                break;
            };
            let start = &rest[PREFIX..size.min(rest.len())];
            let Some(skipped) = filter.begin(start, size - PREFIX)? else {
                break;
            };
            self.passing = size - PREFIX - skipped;
            rest = &rest[PREFIX + skipped..];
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
            bytes.extend_from_slice(&self.unread.split_to(taken));
        }
        Ok(())
    }

    /// Waits until there are unread bytes. Returns false if the stream has ended.
    async fn fill(&mut self) -> Result<bool, Refusal> {
        while self.unread.is_empty() {
            let chunk = match self.idle_limit {
                Some(limit) => tokio::time::timeout(limit, self.inflow.next())
                    .await
                    .map_err(|_| {
                        Reason::Stalled.because(format!(
                            "the request made no progress for {} s",
                            limit.as_secs()
                        ))
                    })?,
                None => self.inflow.next().await,
            };
            match chunk? {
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

/// Queues `chunk` once the peer's flow-control window has room for some of it. The wait is what
/// slows a sender down to its receiver's speed.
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
