//! The `build` command, which runs one action through a remote cache with the calls that Bazel
//! makes.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use api::action_cache_client::ActionCacheClient;
use api::capabilities_client::CapabilitiesClient;
use api::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::google::rpc;
use hallpass_core::internal::{cli, files, http, text};
use hallpass_core::{Context, Error, ErrorKind, Result};
use prost::Message;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tonic::metadata::{MetadataKey, MetadataMap};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use url::Url;

use crate::args::Build;
use crate::session::cant_start;

const TIMEOUT: Duration = Duration::from_secs(60);
const INPUT: &str = "in";
const OUTPUT: &str = "out";

/// Whether the output came from the cache, and if not, whether it was stored there.
enum Outcome {
    Hit,
    Stored,
    NotStored,
}

pub(crate) fn run(build: &Build) -> Result<()> {
    let cx = Context::from_process();
    let address = build.remote_cache.clone();
    let address = address.or(cx.var("HALLPASS_HARNESS_CELL")).ok_or_else(|| {
        let next_step = "pass --remote_cache, or run this under `hallpass-harness run`";
        Error::invalid("no cache is named", next_step)
    })?;
    let url = cache_url(&cx, &address)?;
    let input = text::read(&build.file)?;
    let headers = ask_helper(&build.credential_helper, &url)?;
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().map_err(cant_start)?;
    let built = runtime.block_on(async {
        let endpoint = Endpoint::new(url.to_string());
        let endpoint = endpoint.map_err(|error| Status::from_error(error.into()))?;
        let endpoint = endpoint.connect_timeout(TIMEOUT).timeout(TIMEOUT);
        let cache = Cache {
            channel: endpoint.connect_lazy(),
            instance: build.remote_instance_name.clone(),
            headers,
        };
        cache.build(&input).await
    });
    let (outcome, output) = built.map_err(|status| failed(&address, &status))?;
    cli::say(match outcome {
        Outcome::Hit => "remote cache hit",
        Outcome::Stored => "miss: built here, and stored in the cache",
        Outcome::NotStored => "miss: built here, and not stored, since this caller only reads",
    });
    cli::print(String::from_utf8_lossy(&output).trim_end())
}

fn cache_url(cx: &Context, address: &str) -> Result<Url> {
    let url = address.strip_prefix("grpc://");
    url.and_then(|rest| Url::parse(&format!("http://{rest}")).ok())
        .filter(|url| http::may_carry_credentials(cx, url))
        .ok_or_else(|| {
            let cause = "--remote_cache is not a plain gRPC address on loopback";
            Error::invalid(cause, "write it like grpc://127.0.0.1:8980")
        })
}

/// The headers that the helper gives. Its errors go straight to stderr.
fn ask_helper(helper: &Path, cache: &Url) -> Result<MetadataMap> {
    #[derive(Deserialize)]
    struct Reply {
        #[serde(default)]
        headers: BTreeMap<String, Vec<String>>,
    }
    let problem = |what: &str| {
        let cause = format!("the credential helper {} {what}", helper.display());
        Error::invalid(cause, "check --credential_helper and what it needs")
    };
    // Bazel gives its helper an https URI for every gRPC server, even one without TLS.
    let uri = format!(
        "https://{}/build.bazel.remote.execution.v2.Capabilities",
        cache.authority()
    );
    let mut command = Command::new(helper);
    command.arg("get").stdin(Stdio::piped());
    let output = command
        .stdout(Stdio::piped())
        .spawn()
        .and_then(|mut child| {
            if let Some(mut stdin) = child.stdin.take() {
                // A write error is ignored, because a helper may exit without reading its request.
                let _ = write!(stdin, "{}", serde_json::json!({"uri": uri}));
            }
            child.wait_with_output()
        });
    let output =
        output.map_err(|error| problem(&format!("can't run: {}", files::cause(&error))))?;
    if !output.status.success() {
        return Err(problem("failed"));
    }
    let reply: Reply =
        serde_json::from_slice(&output.stdout).map_err(|_| problem("gave no valid reply"))?;
    let mut headers = MetadataMap::new();
    for (name, values) in reply.headers {
        for value in values {
            let parsed = MetadataKey::from_bytes(name.as_bytes()).ok();
            let parsed = parsed.zip(value.parse().ok());
            let (name, value) = parsed.ok_or_else(|| problem("gave a header that gRPC forbids"))?;
            headers.append::<MetadataKey<_>>(name, value);
        }
    }
    Ok(headers)
}

fn failed(cache: &str, status: &Status) -> Error {
    let (code, message) = (status.code(), status.message());
    match code {
        Code::PermissionDenied | Code::Unauthenticated => Error::new(
            ErrorKind::Refused,
            format!("refused: {message}"),
            "check the identity and the instance name",
        ),
        _ => Error::new(
            ErrorKind::Unavailable,
            format!("{cache} failed with {code:?}: {message}"),
            "check that the cache is running there",
        ),
    }
}

fn digest(data: &[u8]) -> Option<api::Digest> {
    Some(api::Digest {
        hash: hex::encode(Sha256::digest(data)),
        size_bytes: data.len() as i64,
    })
}

/// The blobs that describe turning `input` to upper case: the input root, the command, the action.
fn describe(input: &str) -> [Vec<u8>; 3] {
    let root = api::Directory {
        files: vec![api::FileNode {
            name: INPUT.to_owned(),
            digest: digest(input.as_bytes()),
            ..Default::default()
        }],
        ..Default::default()
    };
    let command = api::Command {
        arguments: ["sh", "-c", &format!("tr a-z A-Z <{INPUT} >{OUTPUT}")]
            .map(String::from)
            .into(),
        output_paths: vec![OUTPUT.to_owned()],
        ..Default::default()
    };
    let (root, command) = (root.encode_to_vec(), command.encode_to_vec());
    let action = api::Action {
        command_digest: digest(&command),
        input_root_digest: digest(&root),
        ..Default::default()
    };
    [root, command, action.encode_to_vec()]
}

type RpcResult<T> = std::result::Result<T, Status>;

/// The status of one blob in a batch.
fn check(status: Option<rpc::Status>) -> RpcResult<()> {
    match status {
        Some(status) if status.code != 0 => Err(Status::new(status.code.into(), status.message)),
        _ => Ok(()),
    }
}

struct Cache {
    channel: Channel,
    instance: String,
    headers: MetadataMap,
}

impl Cache {
    async fn build(&self, input: &str) -> RpcResult<(Outcome, Vec<u8>)> {
        let may_store = self.may_store().await?;
        let [root, command, action] = describe(input);
        if let Some(output) = self.look_up(&action).await? {
            return Ok((Outcome::Hit, output));
        }
        let output = input.to_ascii_uppercase().into_bytes();
        if !may_store {
            return Ok((Outcome::NotStored, output));
        }
        self.upload(&[input.as_bytes(), &root, &command, &action, &output])
            .await?;
        self.record(&action, &output).await?;
        Ok((Outcome::Stored, output))
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.headers.clone(), Default::default(), message)
    }

    async fn may_store(&self) -> RpcResult<bool> {
        let request = self.request(api::GetCapabilitiesRequest {
            instance_name: self.instance.clone(),
        });
        let mut client = CapabilitiesClient::new(self.channel.clone());
        let cache = client.get_capabilities(request).await?.into_inner();
        let updates = cache
            .cache_capabilities
            .and_then(|cache| cache.action_cache_update_capabilities);
        Ok(updates.is_some_and(|updates| updates.update_enabled))
    }

    async fn look_up(&self, action: &[u8]) -> RpcResult<Option<Vec<u8>>> {
        let request = self.request(api::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: digest(action),
            ..Default::default()
        });
        let mut client = ActionCacheClient::new(self.channel.clone());
        let result = match client.get_action_result(request).await {
            Err(status) if status.code() == Code::NotFound => return Ok(None),
            other => other?.into_inner(),
        };
        let outputs = result.output_files.into_iter();
        let request = self.request(api::BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: outputs.filter_map(|file| file.digest).collect(),
            ..Default::default()
        });
        let mut client = ContentAddressableStorageClient::new(self.channel.clone());
        let mut blobs = client.batch_read_blobs(request).await?.into_inner();
        let blob = blobs.responses.pop();
        blob.map(|blob| check(blob.status).map(|()| blob.data))
            .transpose()
    }

    async fn upload(&self, blobs: &[&[u8]]) -> RpcResult<()> {
        let blob = |data: &&[u8]| api::batch_update_blobs_request::Request {
            digest: digest(data),
            data: data.to_vec(),
            ..Default::default()
        };
        let request = self.request(api::BatchUpdateBlobsRequest {
            instance_name: self.instance.clone(),
            requests: blobs.iter().map(blob).collect(),
            ..Default::default()
        });
        let mut client = ContentAddressableStorageClient::new(self.channel.clone());
        let stored = client.batch_update_blobs(request).await?.into_inner();
        let mut responses = stored.responses.into_iter();
        responses.try_for_each(|blob| check(blob.status))
    }

    async fn record(&self, action: &[u8], output: &[u8]) -> RpcResult<()> {
        let result = api::ActionResult {
            output_files: vec![api::OutputFile {
                path: OUTPUT.to_owned(),
                digest: digest(output),
                ..Default::default()
            }],
            ..Default::default()
        };
        let request = self.request(api::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: digest(action),
            action_result: Some(result),
            ..Default::default()
        });
        let mut client = ActionCacheClient::new(self.channel.clone());
        client.update_action_result(request).await.map(drop)
    }
}
