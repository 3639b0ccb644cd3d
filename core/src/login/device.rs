//! The device authorization grant (RFC 8628): a login by a code that is typed on another machine.

use std::time::{Duration, Instant};

use serde::Deserialize;
use url::Url;

use super::{Issued, Wording};
use crate::internal::http::{self, Refusal, Request};
use crate::internal::lenient;
use crate::{Context, Error, ErrorKind, Result, Secret};

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";
/// The RFC's pause between polls, and what each `slow_down` adds to it.
const PAUSE: Duration = Duration::from_secs(5);

/// A code that waits for the person to confirm it.
#[derive(Deserialize)]
pub struct DeviceCode {
    #[serde(deserialize_with = "lenient::secret")]
    device_code: Secret,
    /// What the person types, or compares.
    #[serde(deserialize_with = "lenient::text")]
    pub user_code: String,
    #[serde(alias = "verification_url", deserialize_with = "lenient::text")]
    verification_uri: String,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    verification_uri_complete: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    interval: Option<u64>,
}

impl DeviceCode {
    pub(crate) fn request(cx: &Context, url: Url, client_id: &str, scope: &str) -> Result<Self> {
        let request = Request::form(url, &[("client_id", client_id), ("scope", scope)], &[]);
        http::send(cx, &request)?
            .success("allow the device grant for this client, or log in without --device")?
            .json()
    }

    /// The page that the person must open.
    pub fn url(&self) -> &str {
        self.verification_uri_complete
            .as_ref()
            .unwrap_or(&self.verification_uri)
    }

    /// Polls until the person has answered, the code has expired or `limit` has passed.
    pub(crate) fn wait(
        &self,
        cx: &Context,
        token_url: Url,
        client_id: &str,
        limit: Duration,
        wording: &Wording<'_>,
    ) -> Result<Issued> {
        let request = Request::form(
            token_url,
            &[("grant_type", GRANT_TYPE), ("client_id", client_id)],
            &[("device_code", &self.device_code)],
        )
        .attempts(1);
        let limit = self
            .expires_in
            .map_or(limit, |s| limit.min(Duration::from_secs(s)));
        let mut pause = self
            .interval
            .map_or(PAUSE, |s| Duration::from_secs(s.max(1)));
        let started = Instant::now();
        loop {
            std::thread::sleep(pause.min(limit.saturating_sub(started.elapsed())));
            let mut code = String::new();
            let explain = |refusal: Refusal| {
                code.clone_from(&refusal.code);
                refused(&refusal, wording)
            };
            let error = match Issued::request(cx, || Ok(request.clone()), explain) {
                Ok(issued) => return Ok(issued),
                Err(error) => error,
            };
            // A provider that is briefly away is no reason to make the person start again.
            if code == "slow_down" || error.kind() == ErrorKind::Unavailable {
                pause = pause.saturating_add(PAUSE);
            } else if code != "authorization_pending" {
                return Err(error);
            }
            if started.elapsed() >= limit {
                return Err(error);
            }
        }
    }
}

fn refused(refusal: &Refusal, wording: &Wording<'_>) -> Error {
    let again = format!("run `{} --device` again", wording.login);
    match refusal.code.as_str() {
        // The second is Entra's word for it.
        "access_denied" | "authorization_declined" => Error::new(
            ErrorKind::Cancelled,
            "cancelled: access was declined in the browser",
            again,
        ),
        "authorization_pending" | "slow_down" | "expired_token" => Error::new(
            ErrorKind::BrowserTimedOut,
            "browser timed out: the code wasn't confirmed in time",
            again,
        ),
        _ => wording.refused(refusal),
    }
}
