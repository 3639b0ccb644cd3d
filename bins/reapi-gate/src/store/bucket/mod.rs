//! A store in Cloud Storage, S3 or a WebDAV server, laid out as Bazel's HTTP cache lays it out.
//! Any number of replicas can share one, and its own lifecycle rule expires the objects.

mod client;
mod credentials;
mod damaged;
mod reader;
mod writer;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use client::{Client, object_name};
use credentials::{Credentials, Source};
use damaged::DamagedBlobs;
use futures_util::{StreamExt, TryStreamExt, stream};
use hallpass_core::internal::http::client_builder;
use hallpass_core::{Context, Error, aws};
use http::{HeaderMap, Method, StatusCode};
use reader::Check;
pub(super) use reader::Reader;
use tokio::sync::Semaphore;
pub(super) use writer::Writer;

use super::failure::Failure;
use super::key::Key;
use crate::config::{BucketConfig, Protocol};
use crate::digest::Digest;

/// How many requests one call makes concurrently.
const REQUESTS_PER_CALL: usize = 64;
/// How many `HEAD` requests all calls together make concurrently. Each needs a connection.
const LOOKUPS_PER_BUCKET: usize = 256;
const DEFAULT_REGION: &str = "us-east-1";
/// The most that S3 takes in one `PUT`.
const MAX_S3_BYTES: u64 = 5 << 30;

pub(super) struct Bucket {
    client: Client,
    protocol: Protocol,
    lookups: Semaphore,
    damaged: DamagedBlobs,
}

impl Bucket {
    /// Sets up the bucket without using the network. `headers` are for WebDAV, and `ca` replaces
    /// the system's certificate authorities.
    pub(super) fn new(
        cx: &Context,
        config: &BucketConfig,
        headers: HeaderMap,
        ca: Option<&str>,
    ) -> hallpass_core::Result<Self> {
        let region = || {
            let of_profile = || aws::Profiles::load(cx).ok()?.region(cx, None);
            let region = (config.region.clone().or_else(|| aws::region(cx))).or_else(of_profile);
            let region = region.unwrap_or_else(|| DEFAULT_REGION.to_owned());
            aws::check_region(&region).map(|()| region)
        };
        let (base, source) = match config.protocol() {
            Protocol::CloudStorage => (config.url("")?, Source::Google),
            Protocol::WebDav => (config.url("")?, Source::Headers(headers)),
            Protocol::S3 => {
                let region = region()?;
                (config.url(&region)?, Source::Aws { region })
            }
        };
        let http = client_builder(cx, &base, ca)?.build().map_err(|error| {
            let cause = format!("can't start an HTTP client: {error}");
            Error::invalid(cause, "check the system's CA certificates")
        })?;
        Ok(Self {
            client: Client {
                http,
                base,
                credentials: Credentials::new(cx, source),
                timeout: config.timeout,
                may_lack_collections: AtomicBool::new(true),
            },
            protocol: config.protocol(),
            lookups: Semaphore::new(LOOKUPS_PER_BUCKET),
            damaged: DamagedBlobs::default(),
        })
    }

    /// Whether each blob has an object of its size. If any lookup fails, the whole answer does.
    pub(super) async fn contains(&self, digests: &[Digest]) -> Result<Vec<bool>, Failure> {
        let mut found = vec![false; digests.len()];
        let mut lookups = stream::iter(0..digests.len())
            .map(|at| async move { Ok::<_, Failure>((at, self.has(digests[at]).await?)) })
            .buffer_unordered(REQUESTS_PER_CALL);
        while let Some((at, is_present)) = lookups.try_next().await? {
            found[at] = is_present;
        }
        Ok(found)
    }

    async fn has(&self, digest: Digest) -> Result<bool, Failure> {
        if self.damaged.contains(&digest) {
            return Ok(false);
        }
        let _turn = self.client.in_time(self.lookups.acquire()).await?;
        self.client.has(&digest).await
    }

    pub(super) async fn open_blob(
        &self,
        digest: Digest,
        range: Range<u64>,
    ) -> Result<Option<Reader<'_>>, Failure> {
        let (key, size) = (Key::blob(&digest), Some(digest.size));
        let response = self.client.look_up(Method::GET, &key, size).await?;
        Ok(response.map(|response| Reader {
            client: &self.client,
            response,
            check: Some(Check::new(digest, range, &self.damaged)),
        }))
    }

    pub(super) async fn open_result(&self, key: Key) -> Result<Option<Reader<'_>>, Failure> {
        let response = self.client.look_up(Method::GET, &key, None).await?;
        Ok(response.map(|response| Reader {
            client: &self.client,
            response,
            check: None,
        }))
    }

    /// `blob` is absent for an action result.
    pub(super) async fn create(
        &self,
        key: Key,
        size: u64,
        blob: Option<Digest>,
    ) -> Result<Writer<'_>, Failure> {
        if self.protocol == Protocol::S3 && size > MAX_S3_BYTES {
            return Err(Failure::full(
                "a store in S3 takes no blob over 5 GiB; leave it out of the cache",
            ));
        }
        if self.protocol == Protocol::WebDav && self.client.may_lack_collections.load(Relaxed) {
            self.create_collections().await?;
        }
        let repairs = blob.map(|digest| (digest, &self.damaged));
        Ok(Writer::new(&self.client, object_name(&key), size, repairs))
    }

    /// Creates the WebDAV collections. A refusal is ignored: the collection may already exist, or
    /// the server may create it on a `PUT`.
    async fn create_collections(&self) -> Result<(), Failure> {
        // A conflict means that a collection above the prefix is missing too.
        if self.create_collection("./").await? == StatusCode::CONFLICT {
            let depth = self.client.base.path().matches('/').count() - 1;
            for levels_up in (0..depth).rev() {
                let name = format!("./{}", "../".repeat(levels_up));
                self.create_collection(&name).await?;
            }
        }
        for name in ["ac/", "cas/"] {
            self.create_collection(name).await?;
        }
        self.client.may_lack_collections.store(false, Relaxed);
        Ok(())
    }

    async fn create_collection(&self, name: &str) -> Result<StatusCode, Failure> {
        let method = Method::from_bytes(b"MKCOL").unwrap_or_default();
        Ok(self.client.send(&method, name, None).await?.status())
    }
}
