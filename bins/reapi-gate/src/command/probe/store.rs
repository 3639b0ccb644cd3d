//! The probe's calls to one instance at one address.

use std::time::Duration;

use hallpass_core::{Error, ErrorKind, Result};

use super::sample::Sample;
use crate::policy::{Code, Rpc, Service};
use crate::proxy::limits::Memory;
use crate::proxy::messages::Frame;
use crate::proxy::unary::{self, Answer, Unary};
use crate::proxy::wire::{self, Malformed, Value};
use crate::proxy::{self, Route};
use crate::upstream::Upstream;

const CALL_TIME: Duration = Duration::from_secs(15);

// Field numbers of `FindMissingBlobsResponse`, `ServerCapabilities` and `SemVer`.
const MISSING: u32 = 2;
const LOW_VERSION: u32 = 4;
const MAJOR: u32 = 1;
const MINOR: u32 = 2;

pub(super) struct Store<'a> {
    pub(super) route: &'a Route,
    pub(super) upstream: &'a Upstream,
    pub(super) instance: String,
}

impl Store<'_> {
    /// Uploads the blobs of `sample`, and checks that the backend has stored them.
    pub(super) async fn put_blobs(&self, sample: &Sample) -> Result<()> {
        self.success(&self.call(Rpc::BatchUpdateBlobs, &sample.upload()).await?)?;
        match self.has_blob(sample).await? {
            true => Ok(()),
            false => Err(self.failed("it doesn't keep a SHA-256 blob that was written to it")),
        }
    }

    /// Uploads wrong bytes under a digest of `sample`, and says whether the backend has them now.
    pub(super) async fn keeps_wrong_blob(&self, sample: &Sample) -> Result<bool> {
        self.call(Rpc::BatchUpdateBlobs, &sample.wrong_upload())
            .await?;
        self.has_blob(sample).await
    }

    /// Uploads the result of `sample`, and returns whether the backend stored it. Some backends
    /// accept results only from their own workers.
    pub(super) async fn put_result(&self, sample: &Sample) -> Result<bool> {
        self.call(Rpc::UpdateActionResult, &sample.result()).await?;
        self.has_result(sample).await
    }

    pub(super) async fn has_blob(&self, sample: &Sample) -> Result<bool> {
        let answer = self.call(Rpc::FindMissingBlobs, &sample.lookup()).await?;
        let missing = wire::last(self.success(&answer)?, MISSING);
        Ok(missing
            .map_err(|_| self.failed("it sent a malformed message"))?
            .is_none())
    }

    pub(super) async fn has_result(&self, sample: &Sample) -> Result<bool> {
        let answer = self.call(Rpc::GetActionResult, &sample.lookup()).await?;
        let absent = [Code::NotFound, Code::Unimplemented].map(|code| Some(code as u8));
        if absent.contains(&answer.status()) {
            return Ok(false);
        }
        self.success(&answer).map(|_| true)
    }

    /// The major and minor number of the oldest API version that the backend says it supports.
    pub(super) async fn lowest_version(&self) -> Result<(u64, u64)> {
        let answer = self.call(Rpc::GetCapabilities, &[]).await?;
        let read = |capabilities| {
            let Some(Value::Bytes(version)) = wire::last(capabilities, LOW_VERSION)? else {
                return Ok((0, 0));
            };
            let number = |field| match wire::last(version, field)? {
                Some(Value::Number(number)) => Ok(number),
                _ => Ok(0),
            };
            Ok((number(MAJOR)?, number(MINOR)?))
        };
        read(self.success(&answer)?).map_err(|Malformed| self.failed("it sent a malformed message"))
    }

    fn success<'m>(&self, answer: &'m Answer) -> Result<&'m [u8]> {
        answer.message().map_err(|cause| {
            let error = self.failed(&cause);
            let refusals = [Code::Unauthenticated, Code::PermissionDenied];
            match refusals
                .map(|code| Some(code as u8))
                .contains(&answer.status())
            {
                true => error.with_next_step(
                    "check `upstream`, and give its credentials in `upstream_headers`",
                ),
                false => error,
            }
        })
    }

    /// `rest` is the request without its instance name.
    async fn call(&self, rpc: Rpc, rest: &[u8]) -> Result<Answer> {
        let request = Frame::build(rest.len(), |out| wire::rename(rest, &self.instance, out))
            .map_err(|Malformed| self.failed("the request is malformed"))?;
        let memory = Memory::new(u64::from(unary::MAX_BYTES) * 16);
        let client = Unary {
            upstream: self.upstream,
            worker: 0,
            account: &memory.unrouted,
            timeout: CALL_TIME,
        };
        let answer = client.call(rpc, proxy::own_metadata(self.route), request);
        answer.await.map_err(|cause| self.failed(&cause))
    }

    fn failed(&self, cause: &str) -> Error {
        failure(self.route, Service::Cache, self.upstream, cause)
    }
}

pub(super) fn failure(route: &Route, service: Service, upstream: &Upstream, cause: &str) -> Error {
    let key = service.key();
    let also = if service == Service::Cache {
        " and `upstream_instance`"
    } else {
        ""
    };
    Error::new(
        ErrorKind::Unavailable,
        format!(
            "can't probe {}, the {key} of {}: {cause}",
            upstream.address,
            route.tenant()
        ),
        format!("check `{key}`{also}, and that it runs"),
    )
}
