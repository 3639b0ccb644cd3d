//! The cell's caches, through the gate.

use std::time::Duration;

use api::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use futures_util::TryStreamExt;
use hallpass_harness::names::{DATA_TENANT, WEB_TENANT};
use hallpass_harness::{CellOptions, Endpoint, Fault, Harness};
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::transport::Channel;
use tonic::{Code, Request};

use crate::support::{Run, Sandbox, harness, snapshot, tool};

fn connect(harness: &Harness) -> Channel {
    let cell = harness.start_cell(&CellOptions::default()).unwrap();
    Channel::from_shared(format!("http://{}", cell.address()))
        .unwrap()
        .connect_lazy()
}

fn of<T>(harness: &Harness, tenant: &str, message: T) -> Request<T> {
    // A trusted writer, whose uploads the gate leaves to the cache to verify.
    let verbs = ["cas:Read", "cas:Write", "actioncache:Write"];
    let token = harness.cell_token(tenant, &verbs, Duration::from_secs(600));
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {token}").parse().unwrap());
    request
}

fn digest(data: &[u8]) -> api::Digest {
    api::Digest {
        hash: hex::encode(Sha256::digest(data)),
        size_bytes: data.len() as i64,
    }
}

#[tokio::test]
async fn a_streamed_blob_is_verified_and_stays_with_its_tenant() {
    let h = harness();
    let client = ByteStreamClient::new(connect(&h));
    let blob: Vec<u8> = (0..600_000_u32).map(|n| (n % 251) as u8).collect();
    let name = format!("blobs/{}/{}", digest(&blob).hash, blob.len());
    let write = async |data: Vec<u8>| {
        let message = |write_offset, data: &[u8]| WriteRequest {
            resource_name: format!(
                "{WEB_TENANT}/uploads/4f1c2b9e-0000-4000-8000-000000000001/{name}"
            ),
            write_offset,
            finish_write: write_offset > 0,
            data: data.to_vec(),
        };
        let messages =
            tokio_stream::iter([message(0, &data[..1000]), message(1000, &data[1000..])]);
        client
            .clone()
            .write(of(&h, WEB_TENANT, messages))
            .await
            .map(drop)
            .map_err(|e| e.code())
    };
    let download = |tenant| ReadRequest {
        resource_name: format!("{tenant}/{name}"),
        read_offset: 7,
        read_limit: 0,
    };
    let read = async |request| {
        let chunks = client
            .clone()
            .read(request)
            .await
            .map_err(|e| e.code())?
            .into_inner();
        chunks
            .map_ok(|chunk| chunk.data)
            .try_concat()
            .await
            .map_err(|e| e.code())
    };

    assert_eq!(write(vec![0; blob.len()]).await, Err(Code::InvalidArgument));
    assert_eq!(write(blob.clone()).await, Ok(()));
    assert!(
        read(of(&h, WEB_TENANT, download(WEB_TENANT)))
            .await
            .unwrap()
            == blob[7..]
    );
    assert_eq!(
        read(of(&h, DATA_TENANT, download(DATA_TENANT))).await,
        Err(Code::NotFound)
    );
    assert_eq!(
        read(Request::new(download(WEB_TENANT))).await,
        Err(Code::Unauthenticated)
    );
}

#[tokio::test]
async fn a_batch_answers_for_each_blob_and_a_tree_is_walked() {
    let h = harness();
    let mut client = ContentAddressableStorageClient::new(connect(&h));
    let leaf = api::Directory {
        files: vec![api::FileNode {
            name: "f".into(),
            ..Default::default()
        }],
        ..Default::default()
    };
    let node = api::DirectoryNode {
        name: "d".into(),
        digest: Some(digest(&leaf.encode_to_vec())),
    };
    let root = api::Directory {
        directories: vec![node],
        ..Default::default()
    };
    let blob = |data: Vec<u8>| api::batch_update_blobs_request::Request {
        digest: Some(digest(&data)),
        data,
        compressor: 0,
    };
    let mut requests = [
        root.encode_to_vec(),
        leaf.encode_to_vec(),
        b"honest".to_vec(),
    ]
    .map(blob)
    .to_vec();
    requests[2].data = b"forged".to_vec();
    let digests: Vec<_> = requests
        .iter()
        .filter_map(|blob| blob.digest.clone())
        .collect();
    let instance_name = || WEB_TENANT.to_owned();

    let update = api::BatchUpdateBlobsRequest {
        instance_name: instance_name(),
        requests,
        ..Default::default()
    };
    let written = client
        .batch_update_blobs(of(&h, WEB_TENANT, update))
        .await
        .unwrap()
        .into_inner()
        .responses;
    let codes: Vec<_> = written
        .into_iter()
        .map(|blob| Code::from(blob.status.unwrap().code))
        .collect();
    assert_eq!(codes, [Code::Ok, Code::Ok, Code::InvalidArgument]);

    let read = api::BatchReadBlobsRequest {
        instance_name: instance_name(),
        digests: digests.clone(),
        ..Default::default()
    };
    let blobs = client
        .batch_read_blobs(of(&h, WEB_TENANT, read))
        .await
        .unwrap()
        .into_inner()
        .responses;
    assert_eq!(blobs[1].data, leaf.encode_to_vec());
    assert_eq!(
        Code::from(blobs[2].status.as_ref().unwrap().code),
        Code::NotFound
    );

    let walk = api::GetTreeRequest {
        instance_name: instance_name(),
        root_digest: Some(digests[0].clone()),
        ..Default::default()
    };
    let mut pages = client
        .get_tree(of(&h, WEB_TENANT, walk))
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        pages.message().await.unwrap().unwrap().directories,
        [root, leaf]
    );
}

#[test]
fn dropping_the_harness_removes_the_cells_files() {
    let h = harness();
    let log = h
        .start_cell(&CellOptions::default())
        .unwrap()
        .audit_log()
        .to_owned();
    assert!(log.exists() && h.start_cell(&CellOptions::default()).is_err());
    drop(h);
    assert!(!log.parent().unwrap().exists());
}

#[tokio::test]
async fn a_fault_reaches_one_call_to_its_own_service() {
    let h = harness();
    let channel = connect(&h);
    let read = async || {
        let request = ReadRequest {
            resource_name: format!("{WEB_TENANT}/blobs/{}/0", digest(b"").hash),
            ..Default::default()
        };
        let mut client = ByteStreamClient::new(channel.clone());
        client.read(of(&h, WEB_TENANT, request)).await.map(drop)
    };
    let find = async || {
        let request = api::FindMissingBlobsRequest {
            instance_name: WEB_TENANT.into(),
            blob_digests: vec![digest(b"absent")],
            ..Default::default()
        };
        let mut client = ContentAddressableStorageClient::new(channel.clone());
        let answer = client.find_missing_blobs(of(&h, WEB_TENANT, request)).await;
        answer
            .map(|answer| answer.into_inner().missing_blob_digests.len())
            .map_err(|status| status.code())
    };
    let pause = Duration::from_millis(50);
    for (fault, expected) in [
        (Fault::Grpc(Code::DataLoss), Err(Code::DataLoss)),
        (Fault::Status(429), Err(Code::ResourceExhausted)),
        (Fault::Status(404), Err(Code::NotFound)),
        (Fault::Html(502), Err(Code::Unavailable)),
        (Fault::Redirect, Err(Code::Unavailable)),
        (Fault::Delay(pause), Ok(1)),
    ] {
        h.fail(Endpoint::Cas, fault.clone(), 1);
        read().await.unwrap();
        assert_eq!((find().await, find().await), (expected, Ok(1)), "{fault:?}");
    }
    // Which code a broken message gets is up to the client.
    for fault in [Fault::CutOff, Fault::Disconnect, Fault::Oversized] {
        h.fail(Endpoint::Cas, fault.clone(), 1);
        assert_eq!(
            (find().await.ok(), find().await),
            (None, Ok(1)),
            "{fault:?}"
        );
    }
    assert_eq!(h.calls_to(Endpoint::Cas).len(), 9);
    h.fail_always(Endpoint::Cas, Fault::Silence);
    assert!(tokio::time::timeout(pause, find()).await.is_err());
    h.fail_always(Endpoint::Bytestream, Fault::Grpc(Code::Aborted));
    assert_eq!(read().await.unwrap_err().code(), Code::Aborted);
}

#[test]
fn the_command_fails_grpc_calls_by_their_codes() {
    let Some(_curl) = tool("curl") else { return };
    let sandbox = Sandbox::empty();
    let message = api::GetCapabilitiesRequest {
        instance_name: WEB_TENANT.into(),
    }
    .encode_to_vec();
    let prefix = [0, 0, 0, 0, message.len() as u8];
    sandbox.write("request", [&prefix[..], &message].concat());
    let script = r#"token=$(gh-oidc-exchange -o json | sed -E 's/.*"(eyJ[^"]*)".*/\1/')
    for _ in 1 2 3 4; do
      curl -s --http2-prior-knowledge -D - -o /dev/null --data-binary @request \
        -H content-type:application/grpc -H "authorization: Bearer $token" \
        "http${HALLPASS_HARNESS_CELL#grpc}/build.bazel.remote.execution.v2.Capabilities/GetCapabilities" |
        grep -o 'grpc-status: [0-9]*'
    done"#;
    let mut command = sandbox.line(
        "hallpass-harness run --as github-main --fail capabilities=resource-exhaustedx2 \
         --fail capabilities=DEADLINE_EXCEEDEDx1 --fail cas=resource-exhausted -- sh -c",
    );
    snapshot!(command.arg(script).run().line(), @r"
    grpc-status: 8
    grpc-status: 8
    grpc-status: 4
    grpc-status: 0
    ");
}
