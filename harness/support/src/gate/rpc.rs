//! The API's methods, and a request for each, made with the generated types.

use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
pub use bazel_remote_apis::build::bazel::remote::execution::v2;
pub use bazel_remote_apis::google::bytestream;
pub use bazel_remote_apis::google::longrunning::Operation;
use prost::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rpc {
    service: &'static str,
    /// The method's name in audit rows.
    pub name: &'static str,
    /// The verb that it needs. Empty when any verb is enough.
    pub verb: &'static str,
}

const fn rpc(service: &'static str, name: &'static str, verb: &'static str) -> Rpc {
    Rpc {
        service,
        name,
        verb,
    }
}

const CAS: &str = "ContentAddressableStorage";
pub const FIND_MISSING: Rpc = rpc(CAS, "FindMissingBlobs", "cas:Read");
pub const BATCH_READ: Rpc = rpc(CAS, "BatchReadBlobs", "cas:Read");
pub const GET_TREE: Rpc = rpc(CAS, "GetTree", "cas:Read");
pub const BATCH_UPDATE: Rpc = rpc(CAS, "BatchUpdateBlobs", "cas:Write");
pub const READ: Rpc = rpc("ByteStream", "ByteStream.Read", "cas:Read");
pub const WRITE: Rpc = rpc("ByteStream", "ByteStream.Write", "cas:Write");
pub const QUERY_WRITE: Rpc = rpc("ByteStream", "QueryWriteStatus", "cas:Write");
pub const GET_RESULT: Rpc = rpc("ActionCache", "GetActionResult", "actioncache:Read");
pub const UPDATE_RESULT: Rpc = rpc("ActionCache", "UpdateActionResult", "actioncache:Write");
pub const EXECUTE: Rpc = rpc("Execution", "Execute", "remoteexecution:Run");
pub const WAIT: Rpc = rpc("Execution", "WaitExecution", "remoteexecution:Run");
pub const CAPABILITIES: Rpc = rpc("Capabilities", "GetCapabilities", "");
pub const ALL: [Rpc; 12] = [
    FIND_MISSING,
    BATCH_READ,
    GET_TREE,
    BATCH_UPDATE,
    READ,
    WRITE,
    QUERY_WRITE,
    GET_RESULT,
    UPDATE_RESULT,
    EXECUTE,
    WAIT,
    CAPABILITIES,
];

pub const FETCH_BLOB: Rpc = rpc("Fetch", "FetchBlob", "cas:Read");
const FETCH_DIRECTORY: Rpc = rpc("Fetch", "FetchDirectory", "cas:Read");
pub const PUSH_BLOB: Rpc = rpc("Push", "PushBlob", "actioncache:Write");
const PUSH_DIRECTORY: Rpc = rpc("Push", "PushDirectory", "actioncache:Write");
pub const ASSETS: [Rpc; 4] = [FETCH_BLOB, FETCH_DIRECTORY, PUSH_BLOB, PUSH_DIRECTORY];

pub const LIFECYCLE: Rpc = rpc("PublishBuildEvent", "PublishLifecycleEvent", "");
pub const EVENT_STREAM: Rpc = rpc("PublishBuildEvent", "PublishBuildToolEventStream", "");
pub const EVENTS: [Rpc; 2] = [LIFECYCLE, EVENT_STREAM];

/// Some fields of the two requests that publish build events. The first is a lifecycle event's.
#[derive(Message)]
struct Event {
    #[prost(int32, tag = "1")]
    service_level: i32,
    #[prost(string, tag = "6")]
    project_id: String,
}

/// The SHA-256 of `test`.
pub const HASH: &str = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";

pub const UPLOAD_ID: &str = "7c9e6679-7425-40de-944b-e07fc1f90ae7";

pub fn upload_name(instance: &str) -> String {
    format!("{instance}/uploads/{UPLOAD_ID}/blobs/{HASH}/4")
        .trim_start_matches('/')
        .to_owned()
}

pub fn write(name: &str, data: &[u8]) -> Vec<u8> {
    bytestream::WriteRequest {
        resource_name: name.into(),
        data: data.to_vec(),
        ..Default::default()
    }
    .encode_to_vec()
}

impl Rpc {
    pub fn path(self) -> String {
        match self.service {
            "ByteStream" => format!(
                "/google.bytestream.ByteStream/{}",
                self.name.trim_start_matches("ByteStream.")
            ),
            "Fetch" | "Push" => format!(
                "/build.bazel.remote.asset.v1.{}/{}",
                self.service, self.name
            ),
            "PublishBuildEvent" => {
                format!("/google.devtools.build.v1.PublishBuildEvent/{}", self.name)
            }
            service => format!("/build.bazel.remote.execution.v2.{service}/{}", self.name),
        }
    }

    /// A request on `name`: an instance, for WaitExecution an operation, or for events a project.
    pub fn request(self, name: &str) -> Vec<u8> {
        let digest = v2::Digest {
            hash: HASH.into(),
            size_bytes: 4,
        };
        macro_rules! on_instance {
            ($kind:ident, $field:ident: $value:expr) => {
                v2::$kind {
                    instance_name: name.into(),
                    $field: $value,
                    ..Default::default()
                }
                .encode_to_vec()
            };
        }
        macro_rules! on_asset {
            ($kind:ident) => {
                asset::$kind {
                    instance_name: name.into(),
                    uris: vec!["urn:example:asset".into()],
                    ..Default::default()
                }
                .encode_to_vec()
            };
        }
        match self {
            FETCH_BLOB => on_asset!(FetchBlobRequest),
            FETCH_DIRECTORY => on_asset!(FetchDirectoryRequest),
            PUSH_BLOB => on_asset!(PushBlobRequest),
            PUSH_DIRECTORY => on_asset!(PushDirectoryRequest),
            LIFECYCLE | EVENT_STREAM => Event {
                service_level: (self == LIFECYCLE).into(),
                project_id: name.into(),
            }
            .encode_to_vec(),
            FIND_MISSING => on_instance!(FindMissingBlobsRequest, blob_digests: vec![digest]),
            BATCH_READ => on_instance!(BatchReadBlobsRequest, digests: vec![digest]),
            GET_TREE => on_instance!(GetTreeRequest, root_digest: Some(digest)),
            BATCH_UPDATE => {
                let blob = v2::batch_update_blobs_request::Request {
                    digest: Some(digest),
                    data: b"test".into(),
                    compressor: 0,
                };
                on_instance!(BatchUpdateBlobsRequest, requests: vec![blob])
            }
            GET_RESULT => on_instance!(GetActionResultRequest, action_digest: Some(digest)),
            UPDATE_RESULT => on_instance!(UpdateActionResultRequest, action_digest: Some(digest)),
            EXECUTE => on_instance!(ExecuteRequest, action_digest: Some(digest)),
            READ => {
                let resource_name = format!("{name}/blobs/{HASH}/4")
                    .trim_start_matches('/')
                    .to_owned();
                bytestream::ReadRequest {
                    resource_name,
                    read_offset: 1,
                    read_limit: 2,
                }
                .encode_to_vec()
            }
            WRITE => write(&upload_name(name), b"test"),
            QUERY_WRITE => bytestream::QueryWriteStatusRequest {
                resource_name: upload_name(name),
            }
            .encode_to_vec(),
            WAIT => v2::WaitExecutionRequest { name: name.into() }.encode_to_vec(),
            _ => v2::GetCapabilitiesRequest {
                instance_name: name.into(),
            }
            .encode_to_vec(),
        }
    }
}
