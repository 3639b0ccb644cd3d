//! The device authorization grant (RFC 8628): a login by a code that is typed on another machine.

use std::time::{Duration, Instant};

use serde::Deserialize;
use url::Url;

use super::client::Client;
use super::issued::Issued;
use super::pkce::Pkce;
use super::wording::Wording;
use crate::internal::http::{self, Refusal};
use crate::internal::lenient;
use crate::{Context, Error, ErrorKind, Result, Secret};

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:device_code";
/// The default pause between polls, and what each `slow_down` adds to it.
const PAUSE: Duration = Duration::from_secs(5);

/// A code that waits for the person to confirm it.
pub struct DeviceCode {
    /// What the person types, or compares.
    pub user_code: String,
    grant: Grant,
    client: Client,
    pkce: Pkce,
}

/// The reply of the device authorization endpoint.
#[derive(Deserialize)]
struct Grant {
    #[serde(deserialize_with = "lenient::secret")]
    device_code: Secret,
    #[serde(deserialize_with = "lenient::text")]
    user_code: String,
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
    pub(crate) fn request(
        cx: &Context,
        url: Url,
        client: Client,
        scope: &str,
        wording: &Wording<'_>,
    ) -> Result<Self> {
        // The RFC has no PKCE, but some providers require it. The others ignore unknown fields.
        let pkce = Pkce::new()?;
        let fields = [&[("scope", scope)], &pkce.challenge()[..]].concat();
        let explain = |refusal: Refusal| match refusal.code.as_str() {
            "invalid_scope" | "invalid_client" => wording.refused(refusal),
            _ => wording.refused(refusal).with_next_step(
                "allow the device grant for this client, or log in without --device",
            ),
        };
        let reply = http::send(cx, &client.form(url, &fields, &[]))?;
        let grant: Grant = reply.or_refusal(explain)?.json()?;
        Ok(Self {
            user_code: grant.user_code.clone(),
            grant,
            client,
            pkce,
        })
    }

    /// The page that the person must open.
    pub fn url(&self) -> &str {
        (self.grant.verification_uri_complete.as_ref()).unwrap_or(&self.grant.verification_uri)
    }

    /// Polls until the person has answered, the code has expired or `limit` has passed.
    pub(crate) fn wait(
        &self,
        cx: &Context,
        token_url: Url,
        limit: Duration,
        wording: &Wording<'_>,
    ) -> Result<Issued> {
        let grant = &self.grant;
        let secrets = [("device_code", &grant.device_code), self.pkce.verifier()];
        let request = self
            .client
            .form(token_url, &[("grant_type", GRANT_TYPE)], &secrets);
        let request = request.attempts(1);
        let limit = (grant.expires_in).map_or(limit, |s| limit.min(Duration::from_secs(s)));
        let mut pause = (grant.interval).map_or(PAUSE, |s| Duration::from_secs(s.max(1)));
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
            // Keep polling through a brief outage, so that the person needn't start again.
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
        // Entra says `authorization_declined`.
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
