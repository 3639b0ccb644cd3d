//! The in-memory cache's ContentAddressableStorage service.

use std::collections::HashSet;

use api::content_addressable_storage_server::ContentAddressableStorage;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::rpc;
use prost::Message;
use tokio_stream::{Empty, Once};
use tonic::{Code, Request, Response, Status, Streaming};

use super::cache::{Answer, Cache, key};

/// The status of one blob in a batch.
fn outcome<T>(result: &Result<T, Status>) -> Option<rpc::Status> {
    let (code, message) = result
        .as_ref()
        .map_or_else(|e| (e.code(), e.message()), |_| (Code::Ok, ""));
    Some(rpc::Status {
        code: code.into(),
        message: message.to_owned(),
        details: Vec::new(),
    })
}

fn no_chunks<T>() -> Answer<T> {
    Err(Status::unimplemented(
        "this cache doesn't split or splice blobs",
    ))
}

#[tonic::async_trait]
impl ContentAddressableStorage for Cache {
    type GetTreeStream = Once<Result<api::GetTreeResponse, Status>>;
    type GetChunkMappingStream = Empty<Result<api::GetChunkMappingResponse, Status>>;

    async fn find_missing_blobs(
        &self,
        request: Request<api::FindMissingBlobsRequest>,
    ) -> Answer<api::FindMissingBlobsResponse> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let mut missing_blob_digests = request.blob_digests;
        missing_blob_digests.retain(|digest| {
            key(Some(digest))
                .and_then(|key| self.read_blob(&key))
                .is_err()
        });
        Ok(Response::new(api::FindMissingBlobsResponse {
            missing_blob_digests,
        }))
    }

    async fn batch_update_blobs(
        &self,
        request: Request<api::BatchUpdateBlobsRequest>,
    ) -> Answer<api::BatchUpdateBlobsResponse> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let responses =
            request
                .requests
                .into_iter()
                .map(|blob| api::batch_update_blobs_response::Response {
                    status: outcome(
                        &key(blob.digest.as_ref()).and_then(|key| self.write_blob(key, blob.data)),
                    ),
                    digest: blob.digest,
                });
        Ok(Response::new(api::BatchUpdateBlobsResponse {
            responses: responses.collect(),
        }))
    }

    async fn batch_read_blobs(
        &self,
        request: Request<api::BatchReadBlobsRequest>,
    ) -> Answer<api::BatchReadBlobsResponse> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let responses = request.digests.into_iter().map(|digest| {
            let blob = key(Some(&digest)).and_then(|key| self.read_blob(&key));
            api::batch_read_blobs_response::Response {
                digest: Some(digest),
                status: outcome(&blob),
                data: blob.unwrap_or_default().into(),
                ..Default::default()
            }
        });
        Ok(Response::new(api::BatchReadBlobsResponse {
            responses: responses.collect(),
        }))
    }

    /// Gives the whole tree as one page. Parts that are missing are left out, as the API says.
    async fn get_tree(&self, request: Request<api::GetTreeRequest>) -> Answer<Self::GetTreeStream> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let root = key(request.root_digest.as_ref())?;
        self.read_blob(&root)?;
        let (mut waiting, mut seen, mut directories) = (vec![root], HashSet::new(), Vec::new());
        while let Some(next) = waiting.pop() {
            if let Ok(blob) = self.read_blob(&next)
                && seen.insert(next)
            {
                let directory = api::Directory::decode(blob)
                    .map_err(|_| Status::invalid_argument("not a directory"))?;
                waiting.extend(
                    directory
                        .directories
                        .iter()
                        .filter_map(|node| key(node.digest.as_ref()).ok()),
                );
                directories.push(directory);
            }
        }
        let page = api::GetTreeResponse {
            directories,
            next_page_token: String::new(),
        };
        Ok(Response::new(tokio_stream::once(Ok(page))))
    }

    async fn split_blob(
        &self,
        _: Request<api::SplitBlobRequest>,
    ) -> Answer<api::SplitBlobResponse> {
        no_chunks()
    }

    async fn splice_blob(
        &self,
        _: Request<api::SpliceBlobRequest>,
    ) -> Answer<api::SpliceBlobResponse> {
        no_chunks()
    }

    async fn get_chunk_mapping(
        &self,
        _: Request<api::GetChunkMappingRequest>,
    ) -> Answer<Self::GetChunkMappingStream> {
        no_chunks()
    }

    async fn register_chunk_mapping(
        &self,
        _: Request<Streaming<api::RegisterChunkMappingRequest>>,
    ) -> Answer<api::RegisterChunkMappingResponse> {
        no_chunks()
    }
}
