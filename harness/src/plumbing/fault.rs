//! Failures to inject in place of an endpoint's answer.

use std::time::Duration;

use serde_json::json;

use super::{Endpoint, Reply};

/// A way for an endpoint to fail.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// This status, with an error in the endpoint's own shape.
    Status(u16),
    /// 429, with this many seconds in `Retry-After`.
    RetryAfter(u32),
    /// This status with a web page, as from a proxy.
    Html(u16),
    /// The first half of the real answer, as if it were whole.
    CutOff,
    /// The first half of the real answer, then a closed connection.
    Disconnect,
    /// 307 to `/redirected` on the harness, where the log would show a client that followed.
    Redirect,
    /// 200 with a body of 256 MiB.
    Oversized,
    /// No answer at all.
    Silence,
    /// The real answer, this much later.
    Delay(Duration),
}

/// The faults that are yet to happen, oldest first. No count means for ever.
#[derive(Default)]
pub(crate) struct Faults(Vec<(Endpoint, Fault, Option<u32>)>);

impl Faults {
    pub(crate) fn add(&mut self, endpoint: Endpoint, fault: Fault, count: Option<u32>) {
        self.0.push((endpoint, fault, count));
    }

    pub(crate) fn take(&mut self, endpoint: Endpoint) -> Option<Fault> {
        self.0.retain(|(.., count)| *count != Some(0));
        let (_, fault, count) = self.0.iter_mut().find(|(at, ..)| *at == endpoint)?;
        *count = count.map(|left| left - 1);
        Some(fault.clone())
    }
}

/// An injected error, shaped as `endpoint` shapes its own.
pub(crate) fn error(endpoint: Endpoint, status: u16) -> Reply {
    use Endpoint::*;
    const MESSAGE: &str = "The harness was told to fail this call.";
    match endpoint {
        Iam | SecretManager | Storage => Reply::api_error(status, MESSAGE),
        Metadata | MetadataToken => {
            Reply::text(status, MESSAGE).header("metadata-flavor", "Google")
        }
        Authorize | Aws | Jwks | Unknown => Reply::text(status, MESSAGE),
        Github => Reply::json(status, &json!({"message": MESSAGE})),
        Token | Revoke | Tokeninfo | Userinfo | Sts | Exchange => {
            let transient = status == 429 || status >= 500;
            let code = if transient {
                "temporarily_unavailable"
            } else {
                "invalid_request"
            };
            Reply::oauth_error(status, code, MESSAGE)
        }
    }
}
