//! A stream that makes few, large system calls.
//!
//! h2 reads and flushes one frame at a time. This wrapper reads in large blocks, and buffers small
//! writes until the connection has nothing more to do. It sends large writes without copying them.

use std::io::{ErrorKind, IoSlice, Result};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::buffer::{Buffer, Size};
use super::frames::{Merger, Piece, Splitter};
use crate::base::lock;

/// Writes are buffered until this many bytes are waiting.
const GATHERED_BYTES: usize = 64 << 10;

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

struct State {
    io: Box<dyn Io>,
    input: Buffer,
    output: Buffer,
    /// Whether bytes have been written to the inner stream since it was last flushed.
    unflushed: bool,
    /// Whether this wraps the socket below TLS. Writes then pass straight through, since TLS does
    /// its own buffering and never flushes the alert that ends a failed handshake.
    is_under_tls: bool,
    /// Present once [`Batched::cork`] has been called.
    frames: Option<(Merger, Splitter)>,
    /// Whether the last read filled its buffer, so that more is probably waiting.
    has_more_waiting: bool,
}

impl State {
    fn new(io: Box<dyn Io>, reads: Size) -> Self {
        Self {
            io,
            input: Buffer::new(reads),
            output: Buffer::new(Size::Small),
            unflushed: false,
            is_under_tls: false,
            frames: None,
            has_more_waiting: false,
        }
    }

    /// Copies buffered input to `out`, and returns whether there was any.
    fn deliver(&mut self, out: &mut ReadBuf<'_>) -> bool {
        let (input, room) = (self.input.unread_mut(), out.remaining());
        let used = match &mut self.frames {
            Some((merger, _)) => merger.deliver(input, out),
            None => {
                out.put_slice(&input[..input.len().min(room)]);
                room - out.remaining()
            }
        };
        self.input.consume(used);
        out.remaining() < room
    }

    /// Reads more input, and returns false at the end of the stream. What is still buffered is at
    /// most part of a frame header.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool>> {
        if std::mem::take(&mut self.has_more_waiting) {
            // Yield, so that the data just read is forwarded while it is in the CPU's cache, and
            // other connections get a turn.
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let read = (self.input).fill(|bytes| pin!(self.io.read_buf(bytes)).poll(cx));
        self.has_more_waiting = self.frames.is_some() && self.input.is_full();
        read.map_ok(|count| count > 0)
    }

    /// Writes the buffered output and then `pieces`, and buffers whatever the stream doesn't take
    /// now.
    fn write_through(&mut self, cx: &mut Context<'_>, pieces: &[Piece<'_>]) -> Result<()> {
        let gathered = self.output.unread();
        let all = [gathered]
            .into_iter()
            .chain(pieces.iter().map(Piece::bytes));
        let mut all: Vec<_> = all.map(IoSlice::new).collect();
        let (mut rest, mut written) = (&mut all[..], 0);
        while !rest.is_empty()
            && let Poll::Ready(count @ 1..) =
                Pin::new(&mut self.io).poll_write_vectored(cx, rest)?
        {
            IoSlice::advance_slices(&mut rest, count);
            written += count;
        }
        self.unflushed |= written > 0;
        let mut skipped = written.saturating_sub(gathered.len());
        self.output.consume(written - skipped);
        for piece in pieces {
            let (sent, kept) = piece.bytes().split_at(skipped.min(piece.bytes().len()));
            skipped -= sent.len();
            self.output.extend(kept);
        }
        Ok(())
    }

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

/// Flushes a corked stream, whose own `poll_flush` does nothing. The name is from `TCP_CORK`.
pub(crate) struct Cork(Arc<Mutex<State>>);

impl Batched {
    /// Wraps `io`, from which `unread` has already been taken.
    pub(crate) fn new(io: Box<dyn Io>, unread: &[u8]) -> Self {
        let mut state = State::new(io, Size::Large);
        state.input.extend(unread);
        Self(Arc::new(Mutex::new(state)))
    }

    /// Wraps a socket for TLS, which would read it a few KiB at a time.
    pub(crate) fn under_tls(socket: impl Io) -> Self {
        Self(Arc::new(Mutex::new(State {
            is_under_tls: true,
            ..State::new(Box::new(socket), Size::Small)
        })))
    }

    /// Prepares the stream for h2, and must be called before its first byte. From then on its
    /// HTTP/2 frames are merged and split, and only the returned [`Cork`] flushes it.
    pub(crate) fn cork(&self) -> Cork {
        lock(&self.0).frames = Some(Default::default());
        Cork(Arc::clone(&self.0))
    }
}

impl Cork {
    /// Takes the result of polling the h2 connection. If that is pending, h2 has nothing more to
    /// write for now, so the stream is flushed.
    pub(crate) fn after<T>(&self, polled: Poll<T>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        if polled.is_pending() {
            ready!(lock(&self.0).poll_flush(cx))?;
        }
        polled.map(Ok)
    }

    /// Waits for the peer to close first. Data that reaches a closed socket resets the connection,
    /// which would discard the response bytes that the kernel hasn't delivered yet.
    pub(crate) async fn linger(self) {
        let _ = tokio::io::copy(&mut Batched(self.0), &mut tokio::io::sink()).await;
    }

    /// Runs `owner`, a future that uses the stream, and flushes whenever it is pending.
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
        let state = &mut *lock(&self.0);
        while buf.remaining() > 0 && !state.deliver(buf) && ready!(state.poll_fill(cx))? {}
        Poll::Ready(Ok(()))
    }
}

/// Passes `slices` to `emit`, with large HTTP/2 frames split if the stream is corked.
fn encode<'a>(
    frames: &mut Option<(Merger, Splitter)>,
    slices: &'a [IoSlice<'_>],
    mut emit: impl FnMut(Piece<'a>),
) {
    for slice in slices {
        match frames {
            Some((_, splitter)) => splitter.split(slice, &mut emit),
            None => emit(Piece::Bytes(slice)),
        }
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
        if state.is_under_tls {
            return Pin::new(&mut state.io).poll_write_vectored(cx, slices);
        }
        if state.output.unread().len() >= GATHERED_BYTES {
            ready!(state.poll_drain(cx))?;
        }
        let count: usize = slices.iter().map(|slice| slice.len()).sum();
        if state.output.unread().len() + count < GATHERED_BYTES {
            let State { frames, output, .. } = state;
            encode(frames, slices, |piece| output.extend(piece.bytes()));
        } else {
            let mut pieces = Vec::new();
            encode(&mut state.frames, slices, |piece| pieces.push(piece));
            state.write_through(cx, &pieces)?;
        }
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let mut state = lock(&self.0);
        if state.frames.is_some() {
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
    use bytes::Bytes;
    use http::{Request, Response};
    use tokio::io::AsyncWriteExt;

    use super::*;

    fn numbers() -> Vec<u8> {
        (0..300_000u32).flat_map(u32::to_le_bytes).collect()
    }

    #[tokio::test]
    async fn every_byte_arrives_in_order_through_a_narrow_pipe() {
        for size in [700, GATHERED_BYTES - 1, 300_000] {
            let (near, far) = tokio::io::duplex(1000);
            let (mut writer, mut reader) = (
                Batched::new(Box::new(near), b""),
                Batched::new(Box::new(far), b"back"),
            );
            let (sent, mut received) = (numbers(), Vec::new());
            let write = async {
                for chunk in sent.chunks(size) {
                    writer.write_all(chunk).await.unwrap();
                }
                writer.shutdown().await.unwrap();
            };
            tokio::join!(write, reader.read_to_end(&mut received))
                .1
                .unwrap();
            assert!(received == [&b"back"[..], &sent].concat());
        }
    }

    async fn collect(mut body: h2::RecvStream) -> Vec<u8> {
        let mut all = Vec::new();
        while let Some(chunk) = body.data().await {
            let chunk = chunk.unwrap();
            body.flow_control().release_capacity(chunk.len()).unwrap();
            all.extend(chunk);
        }
        all
    }

    /// The ordinary h2 client refuses any frame over 16 KiB, so this tests frame splitting. It also
    /// tests that the [`Cork`] flushes the last buffered bytes, since nothing else does.
    #[tokio::test]
    async fn a_corked_server_echoes_large_headers_and_bodies_to_a_plain_client() {
        const WINDOW: u32 = 4 << 20;
        for pipe in [13, 1 << 20] {
            let (near, far) = tokio::io::duplex(pipe);
            let io = Batched::new(Box::new(near), b"");
            let cork = io.cork();
            let serve = async {
                let mut connection = h2::server::Builder::new()
                    .initial_window_size(WINDOW)
                    .initial_connection_window_size(WINDOW)
                    .max_frame_size(crate::net::socket::FRAME_BYTES)
                    .handshake(io)
                    .await
                    .unwrap();
                while let Some(Ok((request, mut respond))) = connection.accept().await {
                    tokio::spawn(async move {
                        let ((head, body), mut response) =
                            (request.into_parts(), Response::new(()));
                        *response.headers_mut() = head.headers;
                        let mut echo = respond.send_response(response, false).unwrap();
                        echo.send_data(Bytes::from(collect(body).await), true)
                            .unwrap();
                    });
                }
            };
            let call = async {
                let mut client = h2::client::Builder::new();
                client
                    .initial_window_size(WINDOW)
                    .initial_connection_window_size(WINDOW);
                let (mut sender, connection) = client.handshake(far).await.unwrap();
                tokio::spawn(connection);
                let large = "~".repeat(30_000);
                let request = Request::post("http://localhost/").header("large", &large);
                let (response, mut body) = sender
                    .send_request(request.body(()).unwrap(), false)
                    .unwrap();
                body.send_data(Bytes::from(numbers()), true).unwrap();
                let (head, body) = response.await.unwrap().into_parts();
                assert!(head.headers["large"] == large && collect(body).await == numbers());
            };
            tokio::select! {
                ended = cork.drive(serve) => panic!("{ended:?}"),
                () = call => {}
            }
        }
    }
}
