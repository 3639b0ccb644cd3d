//! A cache client made of tonic's generated code, so it shares no parsing with the gate.

use aws_lc_rs::digest::SHA256;
use bazel_remote_apis::build::bazel::remote::execution::v2;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use prost::Message;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use v2::action_cache_client::ActionCacheClient;
use v2::capabilities_client::CapabilitiesClient;
use v2::content_addressable_storage_client::ContentAddressableStorageClient;

const CHUNK_BYTES: usize = 50_000;

pub(crate) type Answer<T> = Result<T, Code>;
type Service = InterceptedService<Channel, Bearer>;

#[derive(Clone)]
pub(crate) struct Bearer(String);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let value = format!("Bearer {}", self.0).parse().unwrap();
        request.metadata_mut().insert("authorization", value);
        Ok(request)
    }
}

#[derive(Clone)]
pub(crate) struct Cache {
    pub(crate) instance: String,
    service: Service,
}

/// `size` bytes that depend only on `seed`.
pub(crate) fn blob(seed: u64, size: usize) -> Vec<u8> {
    let mut data = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

pub(crate) fn digest(data: &[u8]) -> v2::Digest {
    v2::Digest {
        hash: hex::encode(aws_lc_rs::digest::digest(&SHA256, data)),
        size_bytes: data.len() as i64,
    }
}

/// The part of a resource name that follows the instance, or the upload's id.
pub(crate) fn path(digest: &v2::Digest) -> String {
    format!("blobs/{}/{}", digest.hash, digest.size_bytes)
}

/// A result whose output files are `outputs`.
pub(crate) fn result_of(outputs: &[v2::Digest]) -> v2::ActionResult {
    let file = |(at, digest): (usize, &v2::Digest)| v2::OutputFile {
        path: format!("out/{at}"),
        digest: Some(digest.clone()),
        ..Default::default()
    };
    v2::ActionResult {
        output_files: outputs.iter().enumerate().map(file).collect(),
        ..Default::default()
    }
}

/// A directory with these files and subdirectories.
pub(crate) fn directory(files: &[v2::Digest], children: &[&v2::Directory]) -> v2::Directory {
    let file = |(at, digest): (usize, &v2::Digest)| v2::FileNode {
        name: format!("file-{at:06}"),
        digest: Some(digest.clone()),
        ..Default::default()
    };
    let child = |(at, child): (usize, &&v2::Directory)| v2::DirectoryNode {
        name: format!("directory-{at:06}"),
        digest: Some(digest(&child.encode_to_vec())),
    };
    v2::Directory {
        files: files.iter().enumerate().map(file).collect(),
        directories: children.iter().enumerate().map(child).collect(),
        ..Default::default()
    }
}

pub(crate) fn answer<T>(response: Result<tonic::Response<T>, Status>) -> Answer<T> {
    (response.map(tonic::Response::into_inner)).map_err(|status| status.code())
}

impl Cache {
    pub(crate) fn new(address: impl std::fmt::Display, instance: &str, token: String) -> Self {
        let endpoint = Channel::from_shared(format!("http://{address}")).unwrap();
        Self {
            instance: instance.to_owned(),
            service: InterceptedService::new(endpoint.connect_lazy(), Bearer(token)),
        }
    }

    pub(crate) fn cas(&self) -> ContentAddressableStorageClient<Service> {
        ContentAddressableStorageClient::new(self.service.clone())
    }

    pub(crate) fn actions(&self) -> ActionCacheClient<Service> {
        ActionCacheClient::new(self.service.clone())
    }

    pub(crate) fn streams(&self) -> ByteStreamClient<Service> {
        ByteStreamClient::new(self.service.clone())
    }

    pub(crate) async fn capabilities(&self) -> v2::ServerCapabilities {
        let request = v2::GetCapabilitiesRequest {
            instance_name: self.instance.clone(),
        };
        let mut client = CapabilitiesClient::new(self.service.clone());
        answer(client.get_capabilities(request).await).unwrap()
    }

    pub(crate) async fn missing(&self, digests: &[v2::Digest]) -> Answer<Vec<v2::Digest>> {
        let request = v2::FindMissingBlobsRequest {
            instance_name: self.instance.clone(),
            blob_digests: digests.to_vec(),
            ..Default::default()
        };
        answer(self.cas().find_missing_blobs(request).await).map(|it| it.missing_blob_digests)
    }

    pub(crate) async fn has(&self, digest: &v2::Digest) -> bool {
        let missing = self.missing(std::slice::from_ref(digest)).await;
        missing.unwrap().is_empty()
    }

    pub(crate) fn upload_name(&self, path: &str) -> String {
        let id = format!("7c9e6679-7425-40de-944b-{:012x}", fastrand::u64(..1 << 48));
        format!("{}/uploads/{id}/{path}", self.instance)
    }

    /// The messages that upload `data` as `path`.
    pub(crate) fn messages(&self, path: &str, data: &[u8]) -> Vec<WriteRequest> {
        let mut name = self.upload_name(path);
        let message = |start: usize| {
            let end = data.len().min(start + CHUNK_BYTES);
            WriteRequest {
                resource_name: std::mem::take(&mut name),
                write_offset: start as i64,
                finish_write: end == data.len(),
                data: data[start..end].to_vec(),
            }
        };
        let starts = (0..data.len().max(1)).step_by(CHUNK_BYTES);
        starts.map(message).collect()
    }

    /// Returns the committed size.
    pub(crate) async fn write(&self, messages: Vec<WriteRequest>) -> Answer<i64> {
        let written = self.streams().write(tokio_stream::iter(messages)).await;
        answer(written).map(|response| response.committed_size)
    }

    pub(crate) async fn upload(&self, data: &[u8]) -> Answer<v2::Digest> {
        let digest = digest(data);
        let committed = self.write(self.messages(&path(&digest), data)).await?;
        assert_eq!(committed, digest.size_bytes);
        Ok(digest)
    }

    pub(crate) async fn read(&self, path: &str, offset: i64, limit: i64) -> Answer<Vec<u8>> {
        let request = ReadRequest {
            resource_name: format!("{}/{path}", self.instance),
            read_offset: offset,
            read_limit: limit,
        };
        let (mut stream, mut data) = (answer(self.streams().read(request).await)?, Vec::new());
        while let Some(message) = stream.message().await.map_err(|status| status.code())? {
            data.extend_from_slice(&message.data);
        }
        Ok(data)
    }

    /// The digest of what was downloaded, which is shorter to compare and to print than the bytes.
    pub(crate) async fn download(&self, wanted: &v2::Digest) -> Answer<v2::Digest> {
        Ok(digest(&self.read(&path(wanted), 0, 0).await?))
    }

    /// Returns each blob's status, in the order of the request.
    pub(crate) async fn batch_update(&self, blobs: &[(v2::Digest, Vec<u8>)]) -> Answer<Vec<Code>> {
        let blob =
            |(digest, data): &(v2::Digest, Vec<u8>)| v2::batch_update_blobs_request::Request {
                digest: Some(digest.clone()),
                data: data.clone(),
                compressor: 0,
            };
        let request = v2::BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests: blobs.iter().map(blob).collect(),
            ..Default::default()
        };
        let responses = answer(self.cas().batch_update_blobs(request).await)?.responses;
        let status = |(digest, _): &(v2::Digest, _)| {
            let response = (responses.iter()).find(|it| it.digest.as_ref() == Some(digest));
            Code::from(response.unwrap().status.as_ref().map_or(0, |it| it.code))
        };
        Ok(blobs.iter().map(status).collect())
    }

    /// Returns each blob, in the order of the request.
    pub(crate) async fn batch_read(&self, digests: &[v2::Digest]) -> Answer<Vec<Answer<Vec<u8>>>> {
        let request = v2::BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: digests.to_vec(),
            ..Default::default()
        };
        let responses = answer(self.cas().batch_read_blobs(request).await)?.responses;
        let blob = |digest| {
            let response = (responses.iter()).find(|it| it.digest.as_ref() == Some(digest));
            let response = response.unwrap();
            match Code::from(response.status.as_ref().map_or(0, |it| it.code)) {
                Code::Ok => Ok(response.data.clone()),
                code => Err(code),
            }
        };
        Ok(digests.iter().map(blob).collect())
    }

    pub(crate) async fn get_result(&self, action: &v2::Digest) -> Answer<v2::ActionResult> {
        let request = v2::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.clone()),
            ..Default::default()
        };
        answer(self.actions().get_action_result(request).await)
    }

    pub(crate) async fn set_result(
        &self,
        action: &v2::Digest,
        result: &v2::ActionResult,
    ) -> Answer<v2::ActionResult> {
        let request = v2::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.clone()),
            action_result: Some(result.clone()),
            ..Default::default()
        };
        answer(self.actions().update_action_result(request).await)
    }

    pub(crate) async fn get_tree(
        &self,
        root: &v2::Digest,
        page_size: i32,
        page_token: &str,
    ) -> Answer<Vec<v2::GetTreeResponse>> {
        let request = v2::GetTreeRequest {
            instance_name: self.instance.clone(),
            root_digest: Some(root.clone()),
            page_size,
            page_token: page_token.to_owned(),
            ..Default::default()
        };
        let (mut stream, mut pages) = (answer(self.cas().get_tree(request).await)?, Vec::new());
        while let Some(page) = stream.message().await.map_err(|status| status.code())? {
            pages.push(page);
        }
        Ok(pages)
    }
}
