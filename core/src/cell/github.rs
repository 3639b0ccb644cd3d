//! A GitHub Actions job, and its OIDC token.

use std::fmt::{self, Display};

use serde::Deserialize;
use url::Url;

use super::exchange::Subject;
use super::gate::DEFAULT_HOST;
use crate::cache::Key;
use crate::internal::http::{self, Request};
use crate::internal::lenient;
use crate::{Context, Error, ErrorKind, Result, Secret, vars};

pub(super) struct Job {
    /// Where the runner issues tokens.
    url: Url,
    request_token: Secret,
    /// The audience that the user configured, if they did.
    audience: Option<String>,
    key: Key,
}

#[derive(Deserialize)]
struct Issued {
    #[serde(deserialize_with = "lenient::secret")]
    value: Secret,
}

impl Job {
    pub(super) fn find(cx: &Context, audience: Option<String>) -> Result<Option<Self>> {
        let found = cx
            .url(vars::GITHUB_REQUEST_URL)?
            .zip(cx.var(vars::GITHUB_REQUEST_TOKEN));
        Ok(found.map(|(url, request_token)| {
            let usual = with_audience(&url, audience.as_deref().unwrap_or(DEFAULT_HOST));
            // The key includes the request token, so jobs that share a home never share a cached
            // token.
            let key = Key::default().with("github", usual.as_str()).with_job(cx);
            Self {
                url,
                request_token: Secret::new(request_token),
                audience,
                key,
            }
        }))
    }
}

/// The runner's URL already has a query, which must be kept.
fn with_audience(url: &Url, audience: &str) -> Url {
    let mut url = url.clone();
    url.query_pairs_mut().append_pair("audience", audience);
    url
}

impl Subject for Job {
    fn key(&self) -> Key {
        self.key.clone()
    }

    fn token(&self, cx: &Context) -> Result<Secret> {
        self.token_for(cx, self.audience.as_deref().unwrap_or(DEFAULT_HOST))
    }

    fn may_choose_audience(&self) -> bool {
        self.audience.is_none()
    }

    fn token_for(&self, cx: &Context, audience: &str) -> Result<Secret> {
        let request = Request::get(with_audience(&self.url, audience)).bearer(&self.request_token);
        let reply = http::send(cx, &request.header("accept", "application/json"))?
            .success("check that the job has the `id-token: write` permission")?;
        Ok(reply.json::<Issued>()?.value)
    }
}

impl Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("this GitHub job's OIDC token")
    }
}

pub(super) fn no_oidc_token() -> Error {
    Error::new(
        ErrorKind::NotAuthenticated,
        format!(
            "this job has no OIDC token ({} or {} is not set)",
            vars::GITHUB_REQUEST_URL,
            vars::GITHUB_REQUEST_TOKEN
        ),
        "give the job the `id-token: write` permission, which a pull request from a fork never gets",
    )
}
