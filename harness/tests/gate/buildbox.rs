//! The gate between tonic's generated clients and real `buildbox-casd` servers.

use prost::Message;
use sha2::{Digest, Sha256};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use v2::action_cache_client::ActionCacheClient;
use v2::capabilities_client::CapabilitiesClient;
use v2::content_addressable_storage_client::ContentAddressableStorageClient;
use v2::execution_client::ExecutionClient;

use crate::support::gate::rpc::bytestream::byte_stream_client::ByteStreamClient;
use crate::support::gate::rpc::bytestream::{ReadRequest, WriteRequest};
use crate::support::gate::rpc::{Operation, v2};
use crate::support::gate::{DATA, Gate, Site, VERBS, WEB};
use crate::support::{Casd, Run, snapshot};

#[derive(Clone)]
struct Bearer(String);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert(
            "authorization",
            format!("Bearer {}", self.0).parse().unwrap(),
        );
        Ok(request)
    }
}

/// One tenant's build tool.
struct Builder {
    tenant: &'static str,
    channel: InterceptedService<Channel, Bearer>,
}

fn digest(blob: &[u8]) -> v2::Digest {
    v2::Digest {
        hash: hex::encode(Sha256::digest(blob)),
        size_bytes: blob.len() as i64,
    }
}

impl Builder {
    async fn new(site: &Site, gate: &Gate, tenant: &'static str) -> Self {
        let channel = Channel::from_shared(format!("http://{}", gate.address))
            .unwrap()
            .connect()
            .await
            .unwrap();
        Self {
            tenant,
            channel: InterceptedService::new(channel, Bearer(site.token(tenant, &VERBS))),
        }
    }

    async fn upload(&self, blob: &[u8]) -> v2::Digest {
        let (digest, chunk) = (digest(blob), 100_000);
        let name = format!(
            "{}/uploads/7c9e6679-7425-40de-944b-e07fc1f90ae7/blobs/{}/{}",
            self.tenant,
            digest.hash,
            blob.len()
        );
        let message = |(at, data): (usize, &[u8])| WriteRequest {
            resource_name: if at == 0 { name.clone() } else { String::new() },
            write_offset: (at * chunk) as i64,
            finish_write: at * chunk + data.len() == blob.len(),
            data: data.to_vec(),
        };
        let messages: Vec<_> = blob.chunks(chunk).enumerate().map(message).collect();
        let written = ByteStreamClient::new(self.channel.clone())
            .write(tokio_stream::iter(messages))
            .await
            .unwrap();
        assert_eq!(written.get_ref().committed_size, digest.size_bytes);
        digest
    }

    async fn download(&self, digest: &v2::Digest) -> Result<Vec<u8>, Status> {
        let resource_name = format!(
            "{}/blobs/{}/{}",
            self.tenant, digest.hash, digest.size_bytes
        );
        let request = ReadRequest {
            resource_name,
            ..Default::default()
        };
        let (mut stream, mut blob) = (
            ByteStreamClient::new(self.channel.clone())
                .read(request)
                .await?
                .into_inner(),
            Vec::new(),
        );
        while let Some(message) = stream.message().await? {
            blob.extend(message.data);
        }
        Ok(blob)
    }

    async fn batch_read(&self, digest: &v2::Digest) -> (Code, Vec<u8>) {
        let request = v2::BatchReadBlobsRequest {
            instance_name: self.tenant.into(),
            digests: vec![digest.clone()],
            ..Default::default()
        };
        let mut cas = ContentAddressableStorageClient::new(self.channel.clone());
        let response = cas
            .batch_read_blobs(request)
            .await
            .unwrap()
            .into_inner()
            .responses
            .remove(0);
        (
            response.status.unwrap_or_default().code.into(),
            response.data,
        )
    }

    async fn result(&self, action: &v2::Digest) -> Result<v2::ActionResult, Code> {
        let request = v2::GetActionResultRequest {
            instance_name: self.tenant.into(),
            action_digest: Some(action.clone()),
            ..Default::default()
        };
        let result = ActionCacheClient::new(self.channel.clone())
            .get_action_result(request)
            .await;
        result
            .map(tonic::Response::into_inner)
            .map_err(|status| status.code())
    }

    async fn wait(&self, name: &str) -> Result<tonic::Streaming<Operation>, Code> {
        let stream = ExecutionClient::new(self.channel.clone())
            .wait_execution(v2::WaitExecutionRequest { name: name.into() })
            .await;
        stream
            .map(tonic::Response::into_inner)
            .map_err(|status| status.code())
    }
}

fn config(site: &Site, web: &str, data: &str, keys: &str) -> String {
    let entry = |url| format!("'{url}'\n{keys}");
    site.config("", "")
        .replace(&format!("'{}'", site.web.url()), &entry(web))
        .replace(&format!("'{}'", site.data.url()), &entry(data))
}

fn start() -> Option<(Site, [Casd; 2], Gate)> {
    let (site, servers) = (Site::new(), [Casd::start(WEB)?, Casd::start(DATA)?]);
    let gate = Gate::start(
        &site.sandbox,
        &config(
            &site,
            &servers[0].url(),
            &servers[1].url(),
            "advertise_api_2_0 = true",
        ),
    );
    Some((site, servers, gate))
}

#[tokio::test(flavor = "multi_thread")]
async fn blobs_and_results_round_trip_and_are_not_found_by_another_tenant() {
    let Some((site, _servers, gate)) = start() else {
        return;
    };
    let (web, data) = (
        Builder::new(&site, &gate, WEB).await,
        Builder::new(&site, &gate, DATA).await,
    );
    let request = v2::GetCapabilitiesRequest {
        instance_name: WEB.into(),
    };
    let offered = CapabilitiesClient::new(web.channel.clone())
        .get_capabilities(request)
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        offered.low_api_version.map(|low| (low.major, low.minor)),
        Some((2, 0))
    );

    let large: Vec<_> = (0..2_500_000u32).flat_map(u32::to_le_bytes).collect();
    let stored = web.upload(&large).await;
    assert!(web.download(&stored).await.unwrap() == large);
    // The second time, the backend finishes the upload early.
    web.upload(&large).await;
    assert_eq!(
        data.download(&stored).await.unwrap_err().code(),
        Code::NotFound
    );

    let small = digest(b"small");
    let blob = v2::batch_update_blobs_request::Request {
        digest: Some(small.clone()),
        data: b"small".into(),
        compressor: 0,
    };
    let batch = v2::BatchUpdateBlobsRequest {
        instance_name: WEB.into(),
        requests: vec![blob],
        digest_function: 0,
    };
    ContentAddressableStorageClient::new(web.channel.clone())
        .batch_update_blobs(batch)
        .await
        .unwrap();
    assert_eq!(web.batch_read(&small).await, (Code::Ok, b"small".into()));
    assert_eq!(data.batch_read(&small).await, (Code::NotFound, Vec::new()));

    let result = v2::ActionResult {
        stdout_digest: Some(stored),
        ..Default::default()
    };
    let update = v2::UpdateActionResultRequest {
        instance_name: WEB.into(),
        action_digest: Some(small.clone()),
        action_result: Some(result.clone()),
        ..Default::default()
    };
    ActionCacheClient::new(web.channel.clone())
        .update_action_result(update)
        .await
        .unwrap();
    assert_eq!(
        (web.result(&small).await, data.result(&small).await),
        (Ok(result), Err(Code::NotFound))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_action_runs_and_only_its_tenant_can_wait_for_it_at_any_replica() {
    let Some((site, _servers, gate)) = start() else {
        return;
    };
    let replica = Gate::start(&site.sandbox, &site.sandbox.read("gate.toml"));
    let web = Builder::new(&site, &gate, WEB).await;
    let command = v2::Command {
        arguments: ["/bin/sh", "-c", "sleep 2; echo built"]
            .map(Into::into)
            .into(),
        ..Default::default()
    };
    let action = v2::Action {
        command_digest: Some(web.upload(&command.encode_to_vec()).await),
        input_root_digest: Some(digest(b"")),
        ..Default::default()
    };
    let request = v2::ExecuteRequest {
        instance_name: WEB.into(),
        action_digest: Some(web.upload(&action.encode_to_vec()).await),
        ..Default::default()
    };
    let (same, other) = (
        Builder::new(&site, &replica, WEB).await,
        Builder::new(&site, &gate, DATA).await,
    );
    let mut updates = ExecutionClient::new(web.channel.clone())
        .execute(request)
        .await
        .unwrap()
        .into_inner();
    let name = updates.message().await.unwrap().unwrap().name;

    let again = same.wait(&name).await.unwrap();
    assert_eq!(other.wait(&name).await.err(), Some(Code::PermissionDenied));
    assert_eq!(
        other.wait(&name.replace(WEB, DATA)).await.err(),
        Some(Code::NotFound)
    );
    for mut stream in [updates, again] {
        let mut last = Operation::default();
        while let Some(operation) = stream.message().await.unwrap() {
            assert_eq!(operation.name, name);
            last = operation;
        }
        let Some(bazel_remote_apis::google::longrunning::operation::Result::Response(done)) =
            last.result
        else {
            panic!("{last:?}");
        };
        let response = v2::ExecuteResponse::decode(&done.value[..]).unwrap();
        let stdout = response
            .result
            .as_ref()
            .and_then(|result| result.stdout_digest.clone());
        assert_eq!(
            web.download(&stdout.unwrap_or_else(|| panic!("{response:?}")))
                .await
                .unwrap(),
            b"built\n"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_probe_passes_two_servers_and_catches_one_that_is_shared() {
    let Some((site, servers, _gate)) = start() else {
        return;
    };
    let probe = site
        .sandbox
        .line("reapi-gate check --probe --config gate.toml");
    snapshot!(probe.run(), @r"
    exit: 0
    --- stdout
    https://tokens.example: keys fetched (1)
    spoke-data: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    spoke-web: grpc://127.0.0.1:[PORT] works, and no other tenant sees its data
    gate.toml is valid: mode enforce, tenants spoke-data, spoke-web
    ");

    let shared = servers[0].url();
    let probe_error = |config: &str| {
        site.sandbox.write("gate.toml", config);
        site.sandbox
            .line("reapi-gate check --config gate.toml")
            .run()
            .success();
        let ran = probe.run();
        assert_eq!(ran.code, Some(1), "{ran}");
        ran.stderr.lines().last().unwrap().to_owned()
    };
    let declared = config(
        &site,
        &shared,
        &shared,
        "upstream_isolates_instances = true",
    );
    assert!(probe_error(&declared).contains("Invalid instance name"));

    // One store behind two addresses and two names, which the config alone can't show.
    let alias = format!(
        "listen = '127.0.0.1:0'\nmode = 'off'\nwatch_seconds = 0\naudit_log = 'alias.jsonl'\n[tenants.{DATA}]\nupstream = '{shared}'\nupstream_instance = '{WEB}'"
    );
    let alias = Gate::start(&site.sandbox, &alias);
    assert_eq!(
        probe_error(&config(
            &site,
            &shared,
            &format!("grpc://{}", alias.address),
            ""
        )),
        format!(
            "reapi-gate: spoke-web can read a blob of spoke-data at {shared}; give each tenant its own backend"
        )
    );
}
