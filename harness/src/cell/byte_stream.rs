//! The in-memory cache's ByteStream service. It doesn't compress, and doesn't resume uploads.

use api::byte_stream_server::ByteStream;
use bazel_remote_apis::google::bytestream as api;
use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::cache::{Answer, Cache, Key};

const CHUNK: usize = 256 << 10;

impl Cache {
    /// The blob that a download's or an upload's resource name stands for.
    fn resource(&self, name: &str, upload: bool) -> Result<Key, Status> {
        let invalid =
            || Status::invalid_argument("not the resource name of an uncompressed SHA-256 blob");
        let parts: Vec<_> = name.split('/').collect();
        let ((false, [instance, "blobs", hash, size])
        | (true, [instance, "uploads", _, "blobs", hash, size, ..])) = (upload, parts.as_slice())
        else {
            return Err(invalid());
        };
        self.admit(instance)?;
        Ok(((*hash).to_owned(), size.parse().map_err(|_| invalid())?))
    }
}

#[tonic::async_trait]
impl ByteStream for Cache {
    type ReadStream = BoxStream<'static, Result<api::ReadResponse, Status>>;

    async fn read(&self, request: Request<api::ReadRequest>) -> Answer<Self::ReadStream> {
        let request = request.into_inner();
        let blob = self.read_blob(&self.resource(&request.resource_name, false)?)?;
        let start = usize::try_from(request.read_offset)
            .ok()
            .filter(|start| *start <= blob.len());
        let start = start.ok_or_else(|| Status::out_of_range("the offset is outside the blob"))?;
        let end = match usize::try_from(request.read_limit) {
            Ok(0) => blob.len(),
            Ok(limit) => start.saturating_add(limit).min(blob.len()),
            Err(_) => return Err(Status::invalid_argument("the limit is negative")),
        };
        let chunk = move |at: usize| {
            Ok(api::ReadResponse {
                data: blob[at..end.min(at + CHUNK)].to_vec(),
            })
        };
        Ok(Response::new(
            stream::iter((start..end).step_by(CHUNK).map(chunk)).boxed(),
        ))
    }

    async fn write(
        &self,
        request: Request<Streaming<api::WriteRequest>>,
    ) -> Answer<api::WriteResponse> {
        let mut messages = request.into_inner();
        let unfinished = || Status::invalid_argument("the upload ended without finish_write");
        let mut message = messages.message().await?.ok_or_else(unfinished)?;
        let key = self.resource(&message.resource_name, true)?;
        let (committed_size, mut data) = (key.1, Vec::new());
        loop {
            if message.write_offset != data.len() as i64 || message.write_offset > committed_size {
                return Err(Status::invalid_argument(
                    "the offset is not where the upload stands",
                ));
            }
            data.append(&mut message.data);
            if message.finish_write {
                self.write_blob(key, data)?;
                return Ok(Response::new(api::WriteResponse { committed_size }));
            }
            message = messages.message().await?.ok_or_else(unfinished)?;
        }
    }

    async fn query_write_status(
        &self,
        request: Request<api::QueryWriteStatusRequest>,
    ) -> Answer<api::QueryWriteStatusResponse> {
        let key = self.resource(&request.get_ref().resource_name, true)?;
        let complete = self.read_blob(&key).is_ok();
        let committed_size = if complete { key.1 } else { 0 };
        Ok(Response::new(api::QueryWriteStatusResponse {
            committed_size,
            complete,
        }))
    }
}
