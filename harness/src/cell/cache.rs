//! One tenant's in-memory cache: its store, its action cache and its capabilities.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use api::action_cache_server::{ActionCache, ActionCacheServer};
use api::capabilities_server::{Capabilities, CapabilitiesServer};
use api::content_addressable_storage_server::ContentAddressableStorageServer;
use axum::Router;
use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::semver::SemVer;
use bazel_remote_apis::google::bytestream::byte_stream_server::ByteStreamServer;
use bytes::Bytes;
use sha2::{Digest, Sha256};
use tonic::service::Routes;
use tonic::transport::server::{Server, TcpIncoming};
use tonic::{Request, Response, Status};

use crate::plumbing::{Background, lock};

/// With its framing, a batch of this size fits gRPC's usual limit of 4 MiB.
const MAX_BATCH: i64 = 3 << 20;

pub(super) type Answer<T> = Result<Response<T>, Status>;

/// A hash and a size.
pub(super) type Key = (String, i64);

#[derive(Clone)]
pub(super) struct Cache {
    instance: &'static str,
    blobs: Arc<Mutex<HashMap<Key, Bytes>>>,
    actions: Arc<Mutex<HashMap<Key, api::ActionResult>>>,
}

pub(super) fn key(digest: Option<&api::Digest>) -> Result<Key, Status> {
    let digest = digest.ok_or_else(|| Status::invalid_argument("a digest is missing"))?;
    Ok((digest.hash.clone(), digest.size_bytes))
}

fn key_of(data: &[u8]) -> Key {
    (hex::encode(Sha256::digest(data)), data.len() as i64)
}

impl Cache {
    pub(super) fn new(instance: &'static str) -> Self {
        // Clients never upload the empty blob.
        let blobs = HashMap::from([(key_of(&[]), Bytes::new())]);
        Self {
            instance,
            blobs: Arc::new(Mutex::new(blobs)),
            actions: Arc::default(),
        }
    }

    pub(super) fn serve(
        &self,
        listener: std::net::TcpListener,
        wrap: impl Fn(Router) -> Router,
    ) -> io::Result<Background> {
        let services = Routes::new(CapabilitiesServer::new(self.clone()))
            .add_service(ActionCacheServer::new(self.clone()))
            .add_service(ContentAddressableStorageServer::new(self.clone()))
            .add_service(ByteStreamServer::new(self.clone()));
        let services = wrap(services.into_axum_router());
        Background::serve(listener, |listener| async {
            Server::builder()
                .add_routes(services.into())
                .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
                .await
        })
    }

    /// Refuses a call that the gate should never have sent here.
    pub(super) fn admit(&self, instance: &str) -> Result<(), Status> {
        if instance == self.instance {
            return Ok(());
        }
        Err(Status::invalid_argument(format!(
            "this cache serves only the instance {}",
            self.instance
        )))
    }

    pub(super) fn read_blob(&self, key: &Key) -> Result<Bytes, Status> {
        lock(&self.blobs)
            .get(key)
            .cloned()
            .ok_or_else(|| Status::not_found("no such blob"))
    }

    pub(super) fn write_blob(&self, key: Key, data: Vec<u8>) -> Result<(), Status> {
        if key != key_of(&data) {
            return Err(Status::invalid_argument(
                "the data doesn't match its SHA-256 digest",
            ));
        }
        lock(&self.blobs).insert(key, data.into());
        Ok(())
    }

    pub(super) fn actions(&self) -> usize {
        lock(&self.actions).len()
    }
}

#[tonic::async_trait]
impl Capabilities for Cache {
    async fn get_capabilities(
        &self,
        request: Request<api::GetCapabilitiesRequest>,
    ) -> Answer<api::ServerCapabilities> {
        self.admit(&request.get_ref().instance_name)?;
        let version = |minor| {
            Some(SemVer {
                major: 2,
                minor,
                ..SemVer::default()
            })
        };
        Ok(Response::new(api::ServerCapabilities {
            cache_capabilities: Some(api::CacheCapabilities {
                digest_functions: vec![api::digest_function::Value::Sha256.into()],
                action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities {
                    update_enabled: true,
                }),
                max_batch_total_size_bytes: MAX_BATCH,
                symlink_absolute_path_strategy: api::symlink_absolute_path_strategy::Value::Allowed
                    .into(),
                ..Default::default()
            }),
            low_api_version: version(0),
            high_api_version: version(3),
            ..Default::default()
        }))
    }
}

#[tonic::async_trait]
impl ActionCache for Cache {
    async fn get_action_result(
        &self,
        request: Request<api::GetActionResultRequest>,
    ) -> Answer<api::ActionResult> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let result = lock(&self.actions)
            .get(&key(request.action_digest.as_ref())?)
            .cloned();
        result
            .map(Response::new)
            .ok_or_else(|| Status::not_found("no such action"))
    }

    async fn update_action_result(
        &self,
        request: Request<api::UpdateActionResultRequest>,
    ) -> Answer<api::ActionResult> {
        let request = request.into_inner();
        self.admit(&request.instance_name)?;
        let result = request
            .action_result
            .ok_or_else(|| Status::invalid_argument("the result is missing"))?;
        lock(&self.actions).insert(key(request.action_digest.as_ref())?, result.clone());
        Ok(Response::new(result))
    }
}
