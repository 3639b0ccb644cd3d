//! The calls that the store's benchmarks make. Every answer is checked.

use std::collections::HashMap;

use bazel_remote_apis::build::bazel::remote::execution::v2;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest, WriteResponse};
use prost::Message;
use sha2::{Digest, Sha256};

use crate::load::{READ, TENANT, Target, WRITE};

pub(super) const FIND_MISSING: &str =
    "/build.bazel.remote.execution.v2.ContentAddressableStorage/FindMissingBlobs";
pub(super) const UPDATE_RESULT: &str =
    "/build.bazel.remote.execution.v2.ActionCache/UpdateActionResult";
pub(super) const SMALL_BYTES: usize = 1024;
/// Bazel's size for the messages of an upload.
const CHUNK_BYTES: usize = 16 << 10;
const CONNECTIONS: usize = 4;
const STREAMS: usize = 16;

/// A framed request, and the framed response that it must get.
pub(super) type Call = (Vec<u8>, Vec<u8>);

pub(super) fn framed(message: &impl Message) -> Vec<u8> {
    let mut out = Vec::with_capacity(message.encoded_len() + 5);
    out.push(0);
    out.extend((message.encoded_len() as u32).to_be_bytes());
    message.encode(&mut out).unwrap();
    out
}

pub(super) fn small_blob(number: u64) -> Vec<u8> {
    number.to_le_bytes().repeat(SMALL_BYTES / 8)
}

pub(super) fn digest(blob: &[u8]) -> v2::Digest {
    v2::Digest {
        hash: hex::encode(Sha256::digest(blob)),
        size_bytes: blob.len() as i64,
    }
}

fn upload_name(digest: &v2::Digest) -> String {
    let id = "7c9e6679-7425-40de-944b-e07fc1f90ae7";
    let (hash, size) = (&digest.hash, digest.size_bytes);
    format!("{TENANT}/uploads/{id}/blobs/{hash}/{size}")
}

pub(super) fn write(data: Vec<u8>) -> Call {
    let committed_size = data.len() as i64;
    let request = WriteRequest {
        resource_name: upload_name(&digest(&data)),
        write_offset: 0,
        finish_write: true,
        data,
    };
    (framed(&request), framed(&WriteResponse { committed_size }))
}

pub(super) fn read_request(digest: &v2::Digest) -> Vec<u8> {
    framed(&ReadRequest {
        resource_name: format!("{TENANT}/blobs/{}/{}", digest.hash, digest.size_bytes),
        ..Default::default()
    })
}

pub(super) fn find_missing(present: Vec<v2::Digest>, absent: Vec<v2::Digest>) -> Call {
    let request = v2::FindMissingBlobsRequest {
        instance_name: TENANT.to_owned(),
        blob_digests: [present, absent.clone()].concat(),
        ..Default::default()
    };
    let missing_blob_digests = absent;
    let response = v2::FindMissingBlobsResponse {
        missing_blob_digests,
    };
    (framed(&request), framed(&response))
}

/// Makes the calls, 64 at a time, until `next` has no more. Returns how many there were.
pub(super) async fn run_all(
    target: &Target<'_>,
    method: &str,
    next: impl Iterator<Item = Call>,
) -> usize {
    let next = &std::cell::RefCell::new(next.fuse());
    let connection = |_| async move {
        let mut client = target.connect(method).await;
        let (mut open, mut count) = (HashMap::new(), 0);
        loop {
            while open.len() < STREAMS
                && let Some((request, expected)) = next.borrow_mut().next()
            {
                let stream = client.open();
                client.peer.data(stream, &request, true);
                open.insert(stream, (expected, Vec::new()));
            }
            if open.is_empty() {
                return count;
            }
            let turn = client.peer.turn(|piece| {
                let (expected, answer) = open.get_mut(&piece.stream).unwrap();
                answer.extend_from_slice(piece.data);
                if piece.last {
                    assert!(answer == expected, "{method} gave a wrong answer");
                    open.remove(&piece.stream);
                    count += 1;
                }
            });
            turn.await.unwrap();
        }
    };
    let counts = futures_util::future::join_all((0..CONNECTIONS).map(connection)).await;
    counts.into_iter().sum()
}

/// Makes one call, whose request may be large.
pub(super) async fn run_one(target: &Target<'_>, method: &str, (request, expected): &Call) {
    let (mut client, mut answer) = (target.connect(method).await, Vec::new());
    let stream = client.open();
    client.peer.large_data(stream, request).await;
    client.peer.data(stream, &[], true);
    client.finish(|data| answer.extend_from_slice(data)).await;
    assert!(answer == *expected, "{method} gave a wrong answer");
}

/// A blob that repeats one chunk, so that the benchmark need not hold it.
pub(super) struct LargeBlob {
    pub(super) chunk: Vec<u8>,
    pub(super) chunks: usize,
    digest: v2::Digest,
}

impl LargeBlob {
    pub(super) fn new(mib: u64) -> Self {
        let (mut chunk, chunks) = (vec![0; CHUNK_BYTES], (mib << 20) as usize / CHUNK_BYTES);
        fastrand::Rng::with_seed(1).fill(&mut chunk);
        let mut hash = Sha256::new();
        (0..chunks).for_each(|_| hash.update(&chunk));
        let digest = v2::Digest {
            hash: hex::encode(hash.finalize()),
            size_bytes: (mib << 20) as i64,
        };
        Self {
            chunk,
            chunks,
            digest,
        }
    }

    pub(super) async fn upload(&self, target: &Target<'_>) {
        let (mut client, mut answer) = (target.connect(WRITE).await, Vec::new());
        let stream = client.open();
        let mut message = WriteRequest {
            resource_name: upload_name(&self.digest),
            data: self.chunk.clone(),
            ..Default::default()
        };
        for number in 1..=self.chunks {
            message.finish_write = number == self.chunks;
            client.peer.large_data(stream, &framed(&message)).await;
            message.resource_name.clear();
            message.write_offset += CHUNK_BYTES as i64;
        }
        client.peer.data(stream, &[], true);
        client.finish(|data| answer.extend_from_slice(data)).await;
        let committed_size = self.digest.size_bytes;
        assert_eq!(answer, framed(&WriteResponse { committed_size }));
    }

    /// Downloads the blob and checks the byte count. gRPC's message framing adds less than 1% to
    /// it.
    pub(super) async fn download(&self, target: &Target<'_>) {
        let (mut client, mut received) = (target.connect(READ).await, 0);
        let stream = client.open();
        client.peer.data(stream, &read_request(&self.digest), true);
        client.finish(|data| received += data.len() as i64).await;
        let size = self.digest.size_bytes;
        assert!((size..size + size / 100).contains(&received));
    }
}
