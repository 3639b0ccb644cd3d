//! Builds Google credential files whose URLs all point at the harness. Each is JSON that a test may
//! edit.

use std::io;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use super::Harness;
use crate::mocks::aws::Aws;
use crate::mocks::github::{self, Job};
use crate::mocks::google::scopes::{self, Scopes};
use crate::mocks::google::tokens::{Grant, unique_id};
use crate::mocks::google::{ACCOUNT_KEY, sts};
use crate::names;
use crate::plumbing::clock::now;
use crate::plumbing::key::{KeyFormat, random};
use crate::plumbing::write_private;

/// Where an `external_account` file finds its subject token.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum SubjectSource<'a> {
    /// This file, where a token of [`names::POD`] is written.
    File(&'a Path),
    /// A job's OIDC URL, as GitHub's Google auth step writes it.
    Url(&'a Job),
    /// A command that prints this file, where a response for [`names::POD`] is written.
    Executable(&'a Path),
    /// AWS's instance metadata, as [`names::AWS_ROLE`].
    Aws,
}

impl Harness {
    /// The secret of [`names::CLIENT_ID`].
    pub fn client_secret(&self) -> String {
        self.world().google.client_secret.clone()
    }

    /// The OAuth client, as the file that Google's console downloads.
    pub fn oauth_client(&self) -> Value {
        json!({"installed": {
            "client_id": names::CLIENT_ID,
            "client_secret": self.client_secret(),
            "project_id": names::PROJECT,
            "auth_uri": self.url("/o/oauth2/v2/auth"),
            "token_uri": self.url("/token"),
            "redirect_uris": ["http://localhost"],
        }})
    }

    /// A new login with `openid`, `email`, `profile` and cloud-platform.
    pub fn authorized_user(&self, email: &str) -> Value {
        self.authorized_user_with_scopes(email, &scopes::LOGIN)
    }

    /// A new login that was granted only `scopes`.
    pub fn authorized_user_with_scopes(&self, email: &str, scopes: &[&str]) -> Value {
        let refresh_token = self
            .world()
            .google
            .log_in(&mut Grant::new(email, Scopes::of(scopes.iter().copied())));
        json!({
            "type": "authorized_user",
            "account": "",
            "client_id": names::CLIENT_ID,
            "client_secret": self.client_secret(),
            "refresh_token": refresh_token,
            "token_uri": self.url("/token"),
            "universe_domain": "googleapis.com",
        })
    }

    /// A new key for a service account.
    pub fn service_account_key(&self, email: &str, format: KeyFormat) -> Value {
        let (pem, id) = (ACCOUNT_KEY.pem(format), random());
        let mut world = self.world();
        world.google.key_ids.insert(id.clone(), email.to_owned());
        // Each line is recorded as a secret of its own, since a leaked key may have escaped line
        // ends.
        for line in pem.lines().filter(|line| line.len() == 64) {
            world.issued.remember(line.to_owned());
        }
        json!({
            "type": "service_account",
            "project_id": names::PROJECT,
            "private_key_id": id,
            "private_key": pem,
            "client_email": email,
            "client_id": unique_id(email),
            "token_uri": self.url("/token"),
            "universe_domain": "googleapis.com",
        })
    }

    /// A workload identity file. To make it impersonate, set its
    /// `service_account_impersonation_url` to an [`impersonation_url`](Self::impersonation_url).
    pub fn external_account(&self, source: SubjectSource<'_>) -> io::Result<Value> {
        let pod_token = || {
            self.kubernetes_token(
                names::POD,
                names::WORKLOAD_AUDIENCE,
                Duration::from_secs(3600),
            )
        };
        let (token_type, source) = match source {
            SubjectSource::File(path) => {
                write_private(path, pod_token())?;
                (sts::JWT, json!({"file": path.to_string_lossy()}))
            }
            SubjectSource::Url(job) => {
                let audience = format!("https:{}", names::WORKLOAD_AUDIENCE);
                let audience: String =
                    form_urlencoded::byte_serialize(audience.as_bytes()).collect();
                (
                    sts::JWT,
                    json!({
                        "url": format!("{}&audience={audience}", self.url(github::REQUEST_PATH)),
                        "headers": {"Authorization": format!("Bearer {}", self.request_token(job))},
                        "format": {"type": "json", "subject_token_field_name": "value"},
                    }),
                )
            }
            SubjectSource::Executable(path) => {
                let response = json!({
                    "version": 1,
                    "success": true,
                    "token_type": sts::JWT,
                    "id_token": pod_token(),
                    "expiration_time": now() + 3600,
                });
                write_private(path, response.to_string())?;
                let path = path.to_string_lossy();
                let command = shlex::try_join(["/bin/cat", &path]).map_err(io::Error::other)?;
                (
                    sts::JWT,
                    json!({"executable": {"command": command, "timeout_millis": 30_000}}),
                )
            }
            SubjectSource::Aws => (sts::AWS, Aws::source(&self.url(""))),
        };
        Ok(json!({
            "type": "external_account",
            "audience": names::WORKLOAD_AUDIENCE,
            "subject_token_type": token_type,
            "token_url": self.url("/v1/token"),
            "credential_source": source,
        }))
    }

    /// A new login of [`names::WORKFORCE_USER`].
    pub fn external_account_authorized_user(&self) -> Value {
        let mut grant = Grant::new(names::WORKFORCE_USER, Scopes::of([scopes::CLOUD_PLATFORM]));
        let refresh_token = self.world().google.log_in(&mut grant);
        json!({
            "type": "external_account_authorized_user",
            "audience": names::WORKFORCE_AUDIENCE,
            "client_id": names::CLIENT_ID,
            "client_secret": self.client_secret(),
            "refresh_token": refresh_token,
            "token_url": self.url("/v1/oauthtoken"),
        })
    }

    /// A file in which `source` impersonates `target`, through `delegates`.
    pub fn impersonated_service_account(
        &self,
        source: Value,
        delegates: &[&str],
        target: &str,
    ) -> Value {
        json!({
            "type": "impersonated_service_account",
            "service_account_impersonation_url": self.impersonation_url(target),
            "delegates": delegates,
            "source_credentials": source,
        })
    }

    /// The URL that mints a service account's access tokens.
    pub fn impersonation_url(&self, email: &str) -> String {
        self.url(&format!(
            "/v1/projects/-/serviceAccounts/{email}:generateAccessToken"
        ))
    }
}
