//! A cache that checks nothing. It has every fault that would let an uploader store wrong bytes:
//!
//! - It stores data under whatever hash comes with it, and replaces what it had.
//! - It ends an upload at `finish_write`, at the declared size or at the end of the stream.
//! - It keeps an abandoned upload under its id, and skips the bytes that it has if the id returns.
//! - It writes at any offset, and fills a gap with zeros.
//! - It moves the outputs that are inlined in a result into the CAS, and it splices blobs.
//! - It takes a hash in upper case for the same hash.
//! - Unless it was started with `decompresses`, it stores compressed data as it came.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Request, Response};
use prost::Message;
use tonic::Code;

use super::client::{frame, send_paced, take_messages};
use super::rpc::{bytestream, v2};
use super::{Io, Server};

/// What it holds. Blobs and results are keyed by their hash in lower case.
#[derive(Default)]
pub struct Contents {
    pub blobs: HashMap<String, Vec<u8>>,
    pub results: HashMap<String, v2::ActionResult>,
    /// By upload id.
    partial: HashMap<String, Vec<u8>>,
    decompresses: bool,
    calls_in_flight: usize,
}

pub struct UncheckedCache {
    contents: Arc<Mutex<Contents>>,
    server: Server,
}

impl UncheckedCache {
    pub fn start(decompresses: bool) -> Self {
        let contents = Arc::new(Mutex::new(Contents {
            decompresses,
            ..Contents::default()
        }));
        let shared = Arc::clone(&contents);
        let server = Server::start(None, move |io| serve(io, Arc::clone(&shared)));
        Self { contents, server }
    }

    pub fn url(&self) -> String {
        format!("grpc://{}", self.server.address)
    }

    /// What it holds once the calls that have reached it are over.
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        let lock = || self.contents.lock().unwrap();
        crate::wait_until("the cache is idle", || lock().calls_in_flight == 0);
        lock()
    }
}

async fn serve(io: Box<dyn Io>, contents: Arc<Mutex<Contents>>) -> Option<()> {
    let mut connection = h2::server::handshake(io).await.ok()?;
    while let Ok((request, respond)) = connection.accept().await? {
        let contents = Arc::clone(&contents);
        contents.lock().unwrap().calls_in_flight += 1;
        tokio::spawn(async move {
            answer(request, respond, &contents).await;
            contents.lock().unwrap().calls_in_flight -= 1;
        });
    }
    Some(())
}

async fn answer(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    contents: &Mutex<Contents>,
) -> Option<()> {
    let (head, mut body) = request.into_parts();
    let method = head.uri.path().rsplit('/').next()?;
    let (mut bytes, mut upload, mut answer) =
        (Vec::new(), String::new(), Err(Code::InvalidArgument));
    while let Some(chunk) = body.data().await {
        let chunk = chunk.ok()?;
        body.flow_control().release_capacity(chunk.len()).ok()?;
        bytes.extend_from_slice(&chunk);
        for message in take_messages(&mut bytes) {
            let mut contents = contents.lock().unwrap();
            answer = match method {
                "Write" => contents.write(&mut upload, &message),
                _ => contents.unary(method, &message),
            };
        }
    }
    if !upload.is_empty() {
        contents.lock().unwrap().commit(&upload);
    }

    // The headers go first even for an error, as they do from gRPC's Python and C++ servers.
    let head = Response::builder().header("content-type", "application/grpc");
    let mut stream = respond.send_response(head.body(()).unwrap(), false).ok()?;
    if let Ok(message) = &answer {
        send_paced(&mut stream, frame(message).into()).await?;
    }
    let mut trailers = HeaderMap::new();
    let status = tonic::Status::new(answer.err().unwrap_or(Code::Ok), "");
    status.add_header(&mut trailers).unwrap();
    stream.send_trailers(trailers).ok()
}

fn decode<M: Message + Default>(message: &[u8]) -> Result<M, Code> {
    M::decode(message).map_err(|_| Code::InvalidArgument)
}

fn key(digest: Option<&v2::Digest>) -> String {
    digest
        .map(|digest| digest.hash.to_lowercase())
        .unwrap_or_default()
}

/// The upload id, the hash and the size in a resource name.
fn parts(name: &str) -> (String, String, usize) {
    let segments: Vec<_> = name.split('/').collect();
    let id = segments.windows(2).find(|pair| pair[0] == "uploads");
    let [hash, size] = segments.last_chunk().copied().unwrap_or_default();
    let id = id.map_or("", |pair| pair[1]).to_owned();
    (id, hash.to_lowercase(), size.parse().unwrap_or_default())
}

impl Contents {
    fn store(&mut self, hash: String, data: Vec<u8>, is_compressed: bool) {
        let plain = (is_compressed && self.decompresses).then(|| zstd::decode_all(&data[..]).ok());
        self.blobs.insert(hash, plain.flatten().unwrap_or(data));
    }

    fn commit(&mut self, name: &str) {
        let (id, hash, _) = parts(name);
        let data = self.partial.get(&id).cloned().unwrap_or_default();
        self.store(hash, data, name.contains("compressed-blobs/zstd"));
    }

    /// One message of a Write. `name` is the resource name of the first.
    fn write(&mut self, name: &mut String, message: &[u8]) -> Result<Vec<u8>, Code> {
        let request: bytestream::WriteRequest = decode(message)?;
        if name.is_empty() {
            *name = request.resource_name;
        }
        let (id, _, size) = parts(name);
        let offset = request.write_offset.clamp(0, 1 << 24) as usize;
        let data = self.partial.entry(id).or_default();
        data.resize(data.len().max(offset), 0);
        data.extend(request.data.get(data.len() - offset..).unwrap_or_default());
        let committed_size = data.len() as i64;
        if request.finish_write || data.len() >= size {
            self.commit(name);
        }
        Ok(bytestream::WriteResponse { committed_size }.encode_to_vec())
    }

    fn unary(&mut self, method: &str, message: &[u8]) -> Result<Vec<u8>, Code> {
        Ok(match method {
            "BatchUpdateBlobs" => {
                for blob in decode::<v2::BatchUpdateBlobsRequest>(message)?.requests {
                    self.store(key(blob.digest.as_ref()), blob.data, blob.compressor == 1);
                }
                Vec::new()
            }
            "SpliceBlob" => {
                let request: v2::SpliceBlobRequest = decode(message)?;
                let chunks = request.chunk_digests.iter();
                let chunks = chunks.filter_map(|chunk| self.blobs.get(&key(Some(chunk))));
                let data = chunks.flatten().copied().collect();
                self.store(key(request.blob_digest.as_ref()), data, false);
                Vec::new()
            }
            "FindMissingBlobs" => {
                let mut missing = decode::<v2::FindMissingBlobsRequest>(message)?.blob_digests;
                missing.retain(|digest| !self.blobs.contains_key(&key(Some(digest))));
                v2::FindMissingBlobsResponse {
                    missing_blob_digests: missing,
                }
                .encode_to_vec()
            }
            "Read" => {
                let (_, hash, _) =
                    parts(&decode::<bytestream::ReadRequest>(message)?.resource_name);
                let data = self.blobs.get(&hash).ok_or(Code::NotFound)?.clone();
                bytestream::ReadResponse { data }.encode_to_vec()
            }
            "QueryWriteStatus" => {
                let request: bytestream::QueryWriteStatusRequest = decode(message)?;
                let (id, hash, size) = parts(&request.resource_name);
                let complete = self.blobs.contains_key(&hash);
                let received = self.partial.get(&id).map(Vec::len);
                let committed = complete.then_some(size).or(received);
                bytestream::QueryWriteStatusResponse {
                    committed_size: committed.ok_or(Code::NotFound)? as i64,
                    complete,
                }
                .encode_to_vec()
            }
            "UpdateActionResult" => self.update_result(decode(message)?),
            "GetActionResult" => {
                let action = decode::<v2::GetActionResultRequest>(message)?.action_digest;
                let result = self.results.get(&key(action.as_ref()));
                result.ok_or(Code::NotFound)?.encode_to_vec()
            }
            "GetCapabilities" => v2::ServerCapabilities {
                cache_capabilities: Some(v2::CacheCapabilities {
                    action_cache_update_capabilities: Some(v2::ActionCacheUpdateCapabilities {
                        update_enabled: true,
                    }),
                    ..Default::default()
                }),
                ..Default::default()
            }
            .encode_to_vec(),
            _ => return Err(Code::Unimplemented),
        })
    }

    fn update_result(&mut self, request: v2::UpdateActionResultRequest) -> Vec<u8> {
        let result = request.action_result.unwrap_or_default();
        let files = result.output_files.iter();
        let inlined = (files.map(|file| (&file.digest, &file.contents))).chain([
            (&result.stdout_digest, &result.stdout_raw),
            (&result.stderr_digest, &result.stderr_raw),
        ]);
        for (digest, data) in inlined.filter(|(digest, data)| digest.is_some() && !data.is_empty())
        {
            self.store(key(digest.as_ref()), data.clone(), false);
        }
        let answer = result.encode_to_vec();
        self.results
            .insert(key(request.action_digest.as_ref()), result);
        answer
    }
}
