//! Writing one object to a bucket.
//!
//! A small object is sent at the commit, and can be retried. A large one is sent while it arrives,
//! in one `PUT` that states its length. Its last bytes are kept back until the commit, and a server
//! discards a request that ends short of its length, so an unverified upload leaves no object.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode};
use http_body::Frame;
use reqwest::{Body, Response};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::JoinHandle;

use super::client::{Client, broken, too_slow};
use super::damaged::DamagedBlobs;
use crate::digest::Digest;
use crate::store::failure::Failure;

const PIECE_BYTES: usize = 128 << 10;
/// A server may need time to store a large object after its last byte. It is allowed one extra
/// second for each this many bytes.
const BYTES_PER_SECOND: u64 = 20 << 20;

/// Nothing is visible before [`Writer::commit`]. Dropping it abandons the request.
pub(in crate::store) struct Writer<'a> {
    client: &'a Client,
    name: String,
    size: u64,
    /// The blob's digest, and the set of damaged blobs to remove it from once it is stored.
    repairs: Option<(Digest, &'a DamagedBlobs)>,
    unsent: Vec<u8>,
    put: Option<StreamedPut>,
}

struct StreamedPut {
    pieces: Sender<Bytes>,
    response: JoinHandle<reqwest::Result<Response>>,
}

impl Drop for StreamedPut {
    fn drop(&mut self) {
        self.response.abort();
    }
}

impl<'a> Writer<'a> {
    pub(super) fn new(
        client: &'a Client,
        name: String,
        size: u64,
        repairs: Option<(Digest, &'a DamagedBlobs)>,
    ) -> Self {
        Self {
            client,
            name,
            size,
            repairs,
            unsent: Vec::with_capacity(size.min(PIECE_BYTES as u64) as usize),
            put: None,
        }
    }

    pub(in crate::store) async fn write(&mut self, mut data: &[u8]) -> Result<(), Failure> {
        while !data.is_empty() {
            if self.unsent.len() == PIECE_BYTES {
                self.send_piece().await?;
                self.unsent.reserve_exact(PIECE_BYTES);
            }
            let (now, later) = data.split_at(data.len().min(PIECE_BYTES - self.unsent.len()));
            self.unsent.extend_from_slice(now);
            data = later;
        }
        Ok(())
    }

    pub(in crate::store) async fn commit(mut self) -> Result<(), Failure> {
        if self.put.is_some() {
            self.send_piece().await?;
        }
        let response = match &mut self.put {
            Some(put) => {
                let extra = Duration::from_secs(self.size / BYTES_PER_SECOND);
                put.response(self.client.timeout + extra).await?
            }
            None => {
                let body = Some(std::mem::take(&mut self.unsent).into());
                self.client.send(&Method::PUT, &self.name, body).await?
            }
        };
        let is_throttled = response.status() == StatusCode::TOO_MANY_REQUESTS;
        match (self.client.check_stored(response).await, &self.repairs) {
            (Ok(()), Some((digest, damaged))) => {
                damaged.remove(digest);
                Ok(())
            }
            // When two builds upload one blob at once, Cloud Storage throttles the second. That
            // counts as a success if the blob now exists.
            (Err(_), Some((digest, _))) if is_throttled && self.client.has(digest).await? => Ok(()),
            (stored, _) => stored,
        }
    }

    async fn send_piece(&mut self) -> Result<(), Failure> {
        let client = self.client;
        let put = match &mut self.put {
            Some(put) => put,
            absent => absent.insert(StreamedPut::start(client, &self.name, self.size).await?),
        };
        let piece = std::mem::take(&mut self.unsent).into();
        if !put.response.is_finished() && client.in_time(put.pieces.send(piece)).await?.is_ok() {
            return Ok(());
        }
        // The request has ended early, and its response says why.
        let response = put.response(client.timeout).await?;
        client.check_stored(response).await?;
        let cause = "it answered an upload before its end";
        Err(Failure::Unavailable(cause.to_owned()))
    }
}

impl StreamedPut {
    async fn start(client: &Client, name: &str, size: u64) -> Result<Self, Failure> {
        let (pieces, receiver) = mpsc::channel(1);
        let body = Body::wrap(Pieces {
            receiver,
            left: size,
        });
        let request = client.request(&Method::PUT, name, Some((size, body)), false);
        let request = client.in_time(request).await??;
        Ok(Self {
            pieces,
            response: tokio::spawn(client.http.execute(request)),
        })
    }

    async fn response(&mut self, limit: Duration) -> Result<Response, Failure> {
        match tokio::time::timeout(limit, &mut self.response).await {
            Ok(Ok(response)) => response.map_err(broken),
            Ok(Err(error)) => Err(Failure::Unavailable(error.to_string())),
            Err(_) => Err(too_slow(limit)),
        }
    }
}

/// The body of a streamed `PUT`.
struct Pieces {
    receiver: Receiver<Bytes>,
    left: u64,
}

impl http_body::Body for Pieces {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if self.left == 0 {
            return Poll::Ready(None);
        }
        let piece = ready!(self.receiver.poll_recv(cx)).ok_or("the upload was abandoned");
        Poll::Ready(Some(piece.map(|piece| {
            self.left = self.left.saturating_sub(piece.len() as u64);
            Frame::data(piece)
        })))
    }
}
