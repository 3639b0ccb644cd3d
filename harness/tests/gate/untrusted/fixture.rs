//! A gate in front of a cache that checks nothing, its callers, and their requests.

use prost::Message;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tonic::Code;

use crate::support::gate::rpc::{self, bytestream, v2};
use crate::support::gate::{
    Client, Gate, Outcome, Site, UncheckedCache, VERBS, WEB, claims, frame, with,
};

/// The verbs of a pull request: everything but `actioncache:Write`.
pub(super) const UNTRUSTED: [&str; 4] = [
    "cas:Read",
    "cas:Write",
    "actioncache:Read",
    "remoteexecution:Run",
];
pub(super) const ZSTD: i32 = v2::compressor::Value::Zstd as i32;
pub(super) const BLAKE3: i32 = v2::digest_function::Value::Blake3 as i32;

pub(super) struct Setup {
    pub(super) site: Site,
    pub(super) cache: UncheckedCache,
    pub(super) gate: Gate,
    /// May write the tenant's action cache.
    pub(super) main: Client,
    /// May upload blobs, and has no layer.
    pub(super) untrusted: Client,
}

impl Setup {
    pub(super) async fn new() -> Self {
        Self::with(UncheckedCache::start(false), "", "").await
    }

    /// `top` goes among the config's top-level keys, and `keys` in the tenant's table.
    pub(super) async fn with(cache: UncheckedCache, top: &str, keys: &str) -> Self {
        let site = Site::new();
        let gate = site.gate_with(top, &format!("upstream = '{}'\n{keys}", cache.url()));
        let client = gate.client().await;
        Self {
            main: client.bearing(&site.token(WEB, &VERBS)),
            untrusted: client.bearing(&site.token(WEB, &UNTRUSTED)),
            site,
            cache,
            gate,
        }
    }

    /// A pull request with the layer `name`.
    pub(super) fn layered(&self, name: &str) -> Client {
        self.caller(&UNTRUSTED, json!({"layer": name}))
    }

    /// A caller with `verbs`, whose token has the further claims `more`.
    pub(super) fn caller(&self, verbs: &[&str], more: Value) -> Client {
        let token = self.site.key.sign(&with(claims(WEB, verbs), more));
        self.main.bearing(&token)
    }
}

pub(super) fn sha256(blob: &[u8]) -> v2::Digest {
    v2::Digest {
        hash: hex::encode(Sha256::digest(blob)),
        size_bytes: blob.len() as i64,
    }
}

pub(super) fn blake3(blob: &[u8]) -> v2::Digest {
    v2::Digest {
        hash: blake3::hash(blob).to_string(),
        size_bytes: blob.len() as i64,
    }
}

/// `HASH/SIZE`.
pub(super) fn text(digest: &v2::Digest) -> String {
    format!("{}/{}", digest.hash, digest.size_bytes)
}

pub(super) fn compress(blob: &[u8]) -> Vec<u8> {
    zstd::encode_all(blob, 1).unwrap()
}

/// `kind` is the part of the name between the upload's id and the hash, such as `blobs`.
pub(super) fn upload_name(kind: &str, digest: &v2::Digest) -> String {
    format!("{WEB}/uploads/{}/{kind}/{}", rpc::UPLOAD_ID, text(digest))
}

/// The messages of a Write of `data`, as a client makes them.
pub(super) fn chunks(name: &str, data: &[u8], size: usize) -> Vec<bytestream::WriteRequest> {
    let message = |at: usize| bytestream::WriteRequest {
        resource_name: if at == 0 { name.into() } else { String::new() },
        write_offset: at as i64,
        finish_write: at + size >= data.len(),
        data: data[at..data.len().min(at + size)].to_vec(),
    };
    (0..data.len().max(1)).step_by(size).map(message).collect()
}

pub(super) async fn write(client: &Client, messages: &[bytestream::WriteRequest]) -> Outcome {
    let frames: Vec<_> = messages
        .iter()
        .map(|message| frame(&message.encode_to_vec()))
        .collect();
    client.raw(&rpc::WRITE.path(), frames.concat()).await
}

pub(super) fn batch_entry(
    digest: v2::Digest,
    data: &[u8],
    compressor: i32,
) -> v2::batch_update_blobs_request::Request {
    v2::batch_update_blobs_request::Request {
        digest: Some(digest),
        data: data.to_vec(),
        compressor,
    }
}

pub(super) fn batch(
    digest_function: i32,
    requests: Vec<v2::batch_update_blobs_request::Request>,
) -> Vec<u8> {
    v2::BatchUpdateBlobsRequest {
        instance_name: WEB.into(),
        requests,
        digest_function,
    }
    .encode_to_vec()
}

pub(super) fn update(
    action: &v2::Digest,
    result: v2::ActionResult,
) -> v2::UpdateActionResultRequest {
    v2::UpdateActionResultRequest {
        instance_name: WEB.into(),
        action_digest: Some(action.clone()),
        action_result: Some(result),
        ..Default::default()
    }
}

/// Stores a result that is told from others by its `exit_code`.
pub(super) async fn put_result(client: &Client, action: &v2::Digest, exit_code: i32) -> Code {
    let result = v2::ActionResult {
        exit_code,
        ..Default::default()
    };
    let request = update(action, result).encode_to_vec();
    client.send(rpc::UPDATE_RESULT, &request).await.code
}

pub(super) fn lookup(action: &v2::Digest) -> Vec<u8> {
    v2::GetActionResultRequest {
        instance_name: WEB.into(),
        action_digest: Some(action.clone()),
        ..Default::default()
    }
    .encode_to_vec()
}

/// The `exit_code` of the result that `client` gets for `action`.
pub(super) async fn get_result(client: &Client, action: &v2::Digest) -> Result<i32, Code> {
    let outcome = client.send(rpc::GET_RESULT, &lookup(action)).await;
    match outcome.code {
        Code::Ok => Ok(outcome.decode::<v2::ActionResult>().exit_code),
        code => Err(code),
    }
}

/// One length-delimited protobuf field.
pub(super) fn field(number: u32, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    prost::encoding::bytes::encode(number, &bytes.to_vec(), &mut out);
    out
}
