//! `check --probe`: write as each tenant, and look for it as every other. All pairs are tried,
//! since two addresses can lead to one store.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use hallpass_core::internal::{cli, random};
use hallpass_core::{Error, ErrorKind, Result};
use http::HeaderMap;

use crate::policy::{Code, Rpc, Tenant};
use crate::proxy::messages::{Frame, Reader};
use crate::proxy::wire::{self, put_bytes, put_number};
use crate::server::Loaded;
use crate::upstream::Upstream;

const CALL_TIME: Duration = Duration::from_secs(15);

pub(super) async fn run(loaded: &Loaded) -> Result<()> {
    for (owner, upstream) in &loaded.proxy.upstreams {
        let own = Store {
            tenant: owner,
            upstream,
        };
        let sample = Sample::new()?;
        own.call(Rpc::BatchUpdateBlobs, &sample.upload())
            .await?
            .success(&own)?;
        if !own.has_blob(&sample).await? {
            return Err(own.failed("it doesn't keep a SHA-256 blob that was written to it"));
        }
        own.call(Rpc::UpdateActionResult, &sample.result()).await?;
        // Some backends take action results only from their own workers.
        let with_result = own.has_result(&sample).await?;
        if !with_result {
            super::warn([format!(
                "the upstream of {owner} kept no action result, so only its blobs are probed"
            )]);
        }
        for (tenant, upstream) in loaded
            .proxy
            .upstreams
            .iter()
            .filter(|(tenant, _)| *tenant != owner)
        {
            let other = Store { tenant, upstream };
            let leaked = if other.has_blob(&sample).await? {
                "a blob"
            } else if with_result && other.has_result(&sample).await? {
                "an action result"
            } else {
                continue;
            };
            let cause = format!(
                "{tenant} can read {leaked} of {owner} at {}",
                upstream.address
            );
            return Err(Error::invalid(cause, "give each tenant its own backend"));
        }
        cli::print(format_args!(
            "{owner}: {} works, and no other tenant sees its data",
            upstream.address
        ))?;
    }
    Ok(())
}

/// A random blob, which also serves as the digest of an action.
struct Sample {
    blob: Vec<u8>,
    digest: Vec<u8>,
}

impl Sample {
    fn new() -> Result<Self> {
        let blob = format!("reapi-gate probe {}", random::secret()?.expose()).into_bytes();
        let mut digest_message = field(1, hex::encode(digest(&SHA256, &blob)).as_bytes());
        put_number(&mut digest_message, 2, blob.len() as u64);
        Ok(Self {
            blob,
            digest: digest_message,
        })
    }

    /// The rest of a `FindMissingBlobsRequest` or a `GetActionResultRequest`.
    fn lookup(&self) -> Vec<u8> {
        field(2, &self.digest)
    }

    /// The rest of a `BatchUpdateBlobsRequest`.
    fn upload(&self) -> Vec<u8> {
        field(2, &[field(1, &self.digest), field(2, &self.blob)].concat())
    }

    /// The rest of an `UpdateActionResultRequest`. The result names only a worker, since backends
    /// hide one whose outputs they lack, and that would hide a shared action cache.
    fn result(&self) -> Vec<u8> {
        [
            self.lookup(),
            field(3, &field(9, &field(1, b"reapi-gate probe"))),
        ]
        .concat()
    }
}

fn field(number: u32, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    put_bytes(&mut out, number, bytes);
    out
}

struct Store<'a> {
    tenant: &'a Tenant,
    upstream: &'a Upstream,
}

struct Answer {
    status: HeaderMap,
    message: Option<Frame>,
}

impl Answer {
    fn text(&self, name: &str) -> &str {
        self.status
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    }

    fn success(&self, store: &Store<'_>) -> Result<&[u8]> {
        match (self.text("grpc-status"), &self.message) {
            ("0", Some(frame)) => Ok(frame.message()),
            (code, _) => {
                let message = percent_encoding::percent_decode_str(self.text("grpc-message"))
                    .decode_utf8_lossy();
                Err(store.failed(&format!(
                    "it answered gRPC status {code} ({})",
                    crate::base::clip(&message)
                )))
            }
        }
    }
}

impl Store<'_> {
    async fn has_blob(&self, sample: &Sample) -> Result<bool> {
        let answer = self.call(Rpc::FindMissingBlobs, &sample.lookup()).await?;
        let mut missing = false;
        let read = wire::each(answer.success(self)?, |field| {
            missing |= field.number == 2;
            Ok(())
        });
        read.map(|()| !missing)
            .map_err(|_| self.failed("it sent a malformed message"))
    }

    async fn has_result(&self, sample: &Sample) -> Result<bool> {
        let answer = self.call(Rpc::GetActionResult, &sample.lookup()).await?;
        let absent = [Code::NotFound, Code::Unimplemented].map(|code| Ok(code as u8));
        if absent.contains(&answer.text("grpc-status").parse()) {
            return Ok(false);
        }
        answer.success(self).map(|_| true)
    }

    async fn call(&self, rpc: Rpc, rest: &[u8]) -> Result<Answer> {
        let attempt = async {
            let request = Frame::build(rest.len(), |out| {
                wire::rename(rest, &self.upstream.instance, out)
            });
            let mut call = self.upstream.call(0, rpc, HeaderMap::new()).await?;
            call.request.send_data(
                request
                    .map_err(|_| "the request is malformed")?
                    .into_bytes(),
                true,
            )?;
            let (head, body) = (&mut call.response).await?.into_parts();
            let mut reader = Reader::new(body, 1 << 20);
            let mut message = None;
            while let Some(frame) = reader.next().await.map_err(|refusal| refusal.message)? {
                message = Some(frame);
            }
            let status = reader.stream.trailers().await?.unwrap_or(head.headers);
            Ok::<_, Box<dyn std::error::Error>>(Answer { status, message })
        };
        let answer = tokio::time::timeout(CALL_TIME, attempt).await;
        answer
            .unwrap_or_else(|_| Err("it didn't answer in time".into()))
            .map_err(|cause| self.failed(&cause.to_string()))
    }

    fn failed(&self, cause: &str) -> Error {
        let cause = format!(
            "can't probe {}, the upstream of {}: {cause}",
            self.upstream.address, self.tenant
        );
        Error::new(
            ErrorKind::Unavailable,
            cause,
            "check `upstream` and `upstream_instance`, and that it runs",
        )
    }
}
