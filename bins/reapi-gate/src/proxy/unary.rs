//! A call that the gate itself makes to an upstream, with one message each way.

use std::time::Duration;

use http::HeaderMap;

use super::limits::Account;
use super::messages::{Frame, Reader};
use crate::base::clip;
use crate::net::grpc;
use crate::policy::Rpc;
use crate::upstream::Upstream;

/// The largest response that is accepted.
pub(crate) const MAX_BYTES: u32 = 1 << 20;

pub(crate) struct Unary<'a> {
    pub(crate) upstream: &'a Upstream,
    /// The number of the worker thread whose connections are used.
    pub(crate) worker: usize,
    /// The memory account that the response is charged to.
    pub(crate) account: &'a Account,
    pub(crate) timeout: Duration,
}

pub(crate) struct Answer {
    trailers: HeaderMap,
    message: Option<Frame>,
}

impl Unary<'_> {
    /// The error says why no gRPC status came.
    pub(crate) async fn call(
        &self,
        rpc: Rpc,
        metadata: HeaderMap,
        request: Frame,
    ) -> Result<Answer, String> {
        let attempt = async {
            let failed = |error: h2::Error| error.to_string();
            let mut call = self.upstream.call(self.worker, rpc, metadata).await?;
            (call.request.send_data(request.into_bytes(), true)).map_err(failed)?;
            let (head, body) = (&mut call.response).await.map_err(failed)?.into_parts();
            let mut reader = Reader::new(body, MAX_BYTES, self.account);
            let mut message = None;
            while let Some(frame) = reader.next().await.map_err(|refusal| refusal.message)? {
                message = Some(frame);
            }
            let trailers = reader.inflow.stream.trailers().await.map_err(failed)?;
            let mut trailers = trailers.unwrap_or(head.headers);
            self.upstream.credentials.scrub(&mut trailers);
            Ok(Answer { trailers, message })
        };
        let answer = tokio::time::timeout(self.timeout, attempt).await;
        answer.unwrap_or_else(|_| Err("it didn't answer in time".to_owned()))
    }
}

impl Answer {
    pub(crate) fn status(&self) -> Option<u8> {
        grpc::status(&self.trailers)
    }

    /// The response of a call that succeeded, or else the status in words.
    pub(crate) fn message(&self) -> Result<&[u8], String> {
        if let (Some(0), Some(frame)) = (self.status(), &self.message) {
            return Ok(frame.message());
        }
        let text = |name| {
            self.trailers
                .get(name)
                .map_or(&[][..], |value| value.as_bytes())
        };
        let message = percent_encoding::percent_decode(text("grpc-message")).decode_utf8_lossy();
        Err(format!(
            "it answered gRPC status {} ({})",
            String::from_utf8_lossy(text("grpc-status")),
            clip(&message)
        ))
    }
}
