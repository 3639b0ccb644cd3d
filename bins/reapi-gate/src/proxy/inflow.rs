//! Receiving the data of an HTTP/2 stream. Each chunk is charged to a memory account for as long as
//! the gate holds it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;

use super::limits::Account;
use crate::net::socket::FRAME_BYTES;
use crate::policy::{Reason, Refusal};

/// The bytes in each direction that a call's memory reservation covers. A small call needs no
/// further accounting.
pub(super) const ALLOWANCE: usize = 4 << 10;
/// The memory overhead of one chunk.
const CHUNK_BYTES: usize = 256;
/// A chunk below this size is copied out of h2's read buffer, which may be as large as the largest
/// frame.
const SMALL_CHUNK_BYTES: usize = FRAME_BYTES as usize / 4;

pub(crate) struct Inflow<'a> {
    pub(crate) stream: RecvStream,
    pub(super) account: &'a Account,
    /// Chunks that arrived during [`Self::during`]. Their flow-control credit is returned only when
    /// they are taken.
    gathered: VecDeque<Bytes>,
    allowance: usize,
    ended: bool,
}

impl<'a> Inflow<'a> {
    pub(crate) fn new(stream: RecvStream, account: &'a Account) -> Self {
        Self {
            stream,
            account,
            gathered: VecDeque::new(),
            allowance: ALLOWANCE,
            ended: false,
        }
    }

    /// The next chunk. Taking it returns its flow-control credit to the peer, so unread data never
    /// exceeds one window.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let chunk = match self.gathered.pop_front() {
            Some(chunk) => Some(chunk),
            None => poll_fn(|cx| self.poll_arrival(cx)).await?,
        };
        if let Some(chunk) = &chunk {
            (self.stream.flow_control().release_capacity(chunk.len())).map_err(broken)?;
        }
        Ok(chunk)
    }

    /// Runs `wait`, and meanwhile receives and charges the data that arrives. Otherwise h2 would
    /// buffer that data outside any account, so every long wait of a call must go through here.
    pub(super) async fn during<T>(&mut self, wait: impl Future<Output = T>) -> Result<T, Refusal> {
        let mut wait = pin!(wait);
        poll_fn(|cx| {
            if let Poll::Ready(done) = wait.as_mut().poll(cx) {
                return Poll::Ready(Ok(done));
            }
            while let Some(chunk) = ready!(self.poll_arrival(cx))? {
                self.gathered.push_back(chunk);
            }
            Poll::Pending
        })
        .await
    }

    fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        if !self.ended {
            match ready!(self.stream.poll_data(cx)) {
                Some(chunk) => return Poll::Ready(self.hold(chunk.map_err(broken)?).map(Some)),
                None => self.ended = true,
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Charges `chunk` to the memory account until the chunk is dropped.
    pub(super) fn hold(&mut self, chunk: Bytes) -> Result<Bytes, Refusal> {
        hold(self.account, &mut self.allowance, chunk)
    }
}

/// Takes the cost of `chunk` from `allowance`, or else charges `account` until the chunk is dropped.
pub(super) fn hold(
    account: &Account,
    allowance: &mut usize,
    chunk: Bytes,
) -> Result<Bytes, Refusal> {
    // A small slice would keep alive the whole buffer that it was read into.
    let chunk = match chunk.len() < SMALL_CHUNK_BYTES {
        true => Bytes::copy_from_slice(&chunk),
        false => chunk,
    };
    // The extra half covers what buffers and the allocator waste around the chunk.
    let cost = chunk.len() + chunk.len() / 2 + CHUNK_BYTES;
    if let Some(left) = allowance.checked_sub(cost) {
        *allowance = left;
        return Ok(chunk);
    }
    Ok(account.charge(cost)?.attach(chunk))
}

fn broken(error: h2::Error) -> Refusal {
    Reason::Abandoned.because(error.to_string())
}
