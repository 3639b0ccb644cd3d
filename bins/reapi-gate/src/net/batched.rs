//! A stream that makes few, large system calls.
//!
//! h2 reads and flushes one frame at a time, and most peers' frames are 16 KiB. Here reads are
//! large, and writes gather until the connection has nothing more to do. Buffers are borrowed from
//! the thread only while they hold something, so an idle connection has none.

use std::cell::RefCell;
use std::io::{ErrorKind, IoSlice, Result};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::base::lock;

const BUFFER_BYTES: usize = 128 << 10;
const SPARE_BUFFERS: usize = 4;

thread_local! {
    static SPARE: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// A queue of bytes.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn borrow(&mut self) -> &mut Vec<u8> {
        if self.bytes.capacity() == 0 {
            self.bytes = SPARE
                .with_borrow_mut(Vec::pop)
                .unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES));
        }
        &mut self.bytes
    }

    fn consume(&mut self, count: usize) {
        self.start += count;
        if self.unread().is_empty() {
            let mut bytes = std::mem::take(self).bytes;
            bytes.clear();
            SPARE.with_borrow_mut(|spare| {
                if spare.len() < SPARE_BUFFERS && bytes.capacity() > 0 {
                    spare.push(bytes);
                }
            });
        }
    }
}

struct State {
    io: Box<dyn Io>,
    input: Buffer,
    output: Buffer,
    /// Whether the stream underneath has taken bytes since it was last flushed.
    unflushed: bool,
    corked: bool,
    /// Whether the last read filled its buffer, so that more is probably waiting.
    flooded: bool,
}

impl State {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        while !self.output.unread().is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, self.output.unread()))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                written => self.output.consume(written),
            }
            self.unflushed = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_drain(cx))?;
        if self.unflushed {
            ready!(Pin::new(&mut self.io).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

pub(crate) struct Batched(Arc<Mutex<State>>);

/// The only way to flush a stream that has been corked.
pub(crate) struct Cork(Arc<Mutex<State>>);

impl Batched {
    /// Wraps `io`, from which `unread` has already been taken.
    pub(crate) fn new(io: Box<dyn Io>, unread: &[u8]) -> Self {
        let mut input = Buffer::default();
        if !unread.is_empty() {
            input.borrow().extend(unread);
        }
        Self(Arc::new(Mutex::new(State {
            io,
            input,
            output: Buffer::default(),
            unflushed: false,
            corked: false,
            flooded: false,
        })))
    }

    /// From now on the stream's own `poll_flush` does nothing.
    pub(crate) fn cork(&self) -> Cork {
        lock(&self.0).corked = true;
        Cork(Arc::clone(&self.0))
    }
}

impl Cork {
    /// Passes on the result of polling the stream's owner, and flushes if that has to wait.
    pub(crate) fn after<T>(&self, polled: Poll<T>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        if polled.is_pending() {
            ready!(lock(&self.0).poll_flush(cx))?;
        }
        polled.map(Ok)
    }

    /// Waits for the peer to close. Whatever it sent to a closed socket would reset the
    /// connection, and with it the bytes that the system has yet to deliver.
    pub(crate) async fn linger(self) {
        let _ = tokio::io::copy(&mut Batched(self.0), &mut tokio::io::sink()).await;
    }

    /// Runs the stream's owner to its end.
    pub(crate) async fn drive<T>(&self, owner: impl Future<Output = T>) -> Result<T> {
        let mut owner = pin!(owner);
        std::future::poll_fn(|cx| self.after(owner.as_mut().poll(cx), cx)).await
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        let State {
            io, input, flooded, ..
        } = &mut *lock(&self.0);
        let mut read = Poll::Ready(Ok(()));
        if input.unread().is_empty() {
            if std::mem::take(flooded) {
                // Let what was read move on while it is in the CPU's cache, and let others have a turn.
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            read = pin!(io.read_buf(input.borrow())).poll(cx).map_ok(drop);
            *flooded = input.unread().len() >= BUFFER_BYTES;
        }
        let count = input.unread().len().min(buf.remaining());
        buf.put_slice(&input.unread()[..count]);
        input.consume(count);
        read
    }
}

impl AsyncWrite for Batched {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        let state = &mut *lock(&self.0);
        if state.output.bytes.len() >= BUFFER_BYTES {
            ready!(state.poll_drain(cx))?;
        }
        let output = state.output.borrow();
        let before = output.len();
        for slice in slices {
            output.extend_from_slice(&slice[..slice.len().min(BUFFER_BYTES - output.len())]);
        }
        Poll::Ready(Ok(output.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut state = lock(&self.0);
        if state.corked {
            Poll::Ready(Ok(()))
        } else {
            state.poll_flush(cx)
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut state = lock(&self.0);
        ready!(state.poll_flush(cx))?;
        Pin::new(&mut state.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn every_byte_arrives_in_order_through_a_narrow_pipe() {
        let (near, far) = tokio::io::duplex(1000);
        let (mut writer, mut reader) = (
            Batched::new(Box::new(near), b""),
            Batched::new(Box::new(far), b"back"),
        );
        let sent: Vec<u8> = (0..200_000u32).flat_map(u32::to_le_bytes).collect();
        let cork = writer.cork();
        // The writer neither closes nor really flushes, so only the cork can send the tail.
        let write = cork.drive(async {
            writer.write_all(&sent).await.unwrap();
            writer.flush().await.unwrap();
            std::future::pending::<()>().await;
        });
        let mut received = vec![0; 4 + sent.len()];
        tokio::select! {
            ended = write => panic!("{ended:?}"),
            read = reader.read_exact(&mut received) => read.unwrap(),
        };
        assert!(received == [&b"back"[..], &sent].concat());
    }
}
