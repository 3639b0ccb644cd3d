//! The variables and files that make a process talk to the harness, as one identity.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use clap::ValueEnum;
use hallpass_core::internal::files;
use serde_json::Value;

use super::{Harness, SubjectSource};
use crate::mocks::github::Job;
use crate::mocks::gitlab::Pipeline;
use crate::names;
use crate::plumbing::write_private;

/// Variables that are removed because they could select another identity, especially a real one.
const CLEARED: &[&str] = &[
    "ACTIONS_ID_TOKEN_REQUEST_TOKEN",
    "ACTIONS_ID_TOKEN_REQUEST_URL",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "BUILDKITE",
    "CI_COMMIT_REF_NAME",
    "CI_JOB_ID",
    "CI_PIPELINE_SOURCE",
    "CI_PROJECT_ID",
    "CLOUDSDK_ACTIVE_CONFIG_NAME",
    "CLOUDSDK_AUTH_ACCESS_TOKEN",
    "CLOUDSDK_AUTH_ACCESS_TOKEN_FILE",
    "CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE",
    "CLOUDSDK_AUTH_IMPERSONATE_SERVICE_ACCOUNT",
    "CLOUDSDK_CORE_ACCOUNT",
    "GCLOUD_KEYFILE_JSON",
    "GF_REAPI_AUDIENCE",
    "GF_REAPI_CREDENTIAL_HELPER_TOKEN",
    "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE",
    "GF_REAPI_EXCHANGE_URL",
    "GF_REAPI_ID_TOKEN",
    "GF_REAPI_ID_TOKEN_COMMAND",
    "GF_REAPI_ID_TOKEN_FILE",
    "GF_REAPI_TENANT",
    "GITHUB_ACTIONS",
    "GITHUB_EVENT_NAME",
    "GITHUB_REF",
    "GITHUB_REPOSITORY",
    "GITHUB_REPOSITORY_ID",
    "GITHUB_RUN_ID",
    "GITLAB_CI",
    "GOOGLE_APPLICATION_CREDENTIALS",
    "GOOGLE_BACKEND_CREDENTIALS",
    "GOOGLE_BACKEND_IMPERSONATE_SERVICE_ACCOUNT",
    "GOOGLE_BACKEND_STORAGE_CUSTOM_ENDPOINT",
    "GOOGLE_CLOUD_KEYFILE_JSON",
    "GOOGLE_CREDENTIALS",
    "GOOGLE_EXTERNAL_ACCOUNT",
    "GOOGLE_IMPERSONATE_SERVICE_ACCOUNT",
    "GOOGLE_OAUTH_ACCESS_TOKEN",
    "NO_GCE_CHECK",
];

/// Variables that turn off gcloud's and Terraform's telemetry and update checks.
const QUIET: [(&str, &str); 6] = [
    ("CHECKPOINT_DISABLE", "1"),
    ("CLOUDSDK_COMPONENT_MANAGER_DISABLE_UPDATE_CHECK", "true"),
    ("CLOUDSDK_CORE_CHECK_GCE_METADATA", "false"),
    ("CLOUDSDK_CORE_DISABLE_USAGE_REPORTING", "true"),
    ("CLOUDSDK_CORE_ENABLE_FEATURE_FLAGS", "false"),
    ("CLOUDSDK_METRICS_ENVIRONMENT", "test"),
];

/// An identity that a process can run as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Identity {
    /// dev-a@example.com, logged in to Google.
    Developer,
    /// dev-b@example.com, logged in to Google.
    DeveloperB,
    /// dev-c@example.com, who may impersonate nobody.
    DeveloperC,
    /// A GitHub job on main of example/web.
    GithubMain,
    /// A pull request's job in example/web.
    GithubPr,
    /// A GitHub job on main of example/data, the other tenant.
    GithubData,
    /// A pod with projected tokens.
    Pod,
    /// A VM with a metadata server.
    Vm,
    /// Nobody: the endpoints and an OAuth client, and no credentials.
    Nobody,
    /// A GitLab job on the protected main of example/web.
    GitlabMain,
    /// A merge request's job in that project.
    GitlabMr,
}

/// Variables to set, and variables to remove.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<&'static str, Option<OsString>>);

impl Environment {
    /// Changes a command's environment.
    pub fn apply(&self, command: &mut Command) {
        for (name, value) in self.iter() {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
    }

    /// Each variable by name, with no value for one to remove.
    pub fn iter(&self) -> impl Iterator<Item = (&str, Option<&OsStr>)> {
        self.0.iter().map(|(name, value)| (*name, value.as_deref()))
    }

    /// The value that a variable is set to.
    pub fn get(&self, name: &str) -> Option<&OsStr> {
        self.0.get(name)?.as_deref()
    }

    pub(super) fn set(&mut self, name: &'static str, value: impl AsRef<OsStr>) {
        self.0.insert(name, Some(value.as_ref().to_owned()));
    }
}

impl std::fmt::Debug for Environment {
    // Only the names are shown, because the values hold secrets.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Harness {
    /// Writes an identity's files under `folder`, and gives the variables that go with them.
    ///
    /// `HALLPASS_HOME` is `folder/hallpass` and `CLOUDSDK_CONFIG` is `folder/gcloud`. Calling this
    /// again replaces the credentials there and keeps the token cache.
    pub fn environment(&self, identity: Identity, folder: &Path) -> io::Result<Environment> {
        let folder = std::path::absolute(folder)?;
        let mut vars = self.endpoints(identity)?;
        vars.set("HALLPASS_HOME", folder.join("hallpass"));
        vars.set("CLOUDSDK_CONFIG", folder.join("gcloud"));
        let (id, secret) = (names::CLIENT_ID, self.client_secret());
        let settings = format!("version = 1\nclient_id = \"{id}\"\nclient_secret = \"{secret}\"\n");
        write_private(&folder.join("hallpass/config.toml"), settings)?;
        files::create_folder(&folder.join("gcloud")).map_err(io::Error::other)?;

        let adc = folder.join("gcloud/application_default_credentials.json");
        files::remove(&adc).map_err(io::Error::other)?;
        let log_in = |email| write_private(&adc, self.authorized_user(email).to_string());
        match identity {
            Identity::Developer => log_in(names::DEV_A)?,
            Identity::DeveloperB => log_in(names::DEV_B)?,
            Identity::DeveloperC => log_in(names::DEV_C)?,
            Identity::GithubMain => self.runner(&Job::main(), &folder, &mut vars)?,
            Identity::GithubPr => self.runner(&Job::pull_request(), &folder, &mut vars)?,
            Identity::GithubData => self.runner(&Job::data_main(), &folder, &mut vars)?,
            Identity::GitlabMain => self.gitlab_job(&Pipeline::MAIN, &mut vars),
            Identity::GitlabMr => self.gitlab_job(&Pipeline::MERGE_REQUEST, &mut vars),
            Identity::Pod => self.pod(&folder, &mut vars)?,
            Identity::Vm | Identity::Nobody => {}
        }
        Ok(vars)
    }

    fn endpoints(&self, identity: Identity) -> io::Result<Environment> {
        let mut vars = Environment(CLEARED.iter().map(|name| (*name, None)).collect());
        for (name, value) in QUIET {
            vars.set(name, value);
        }
        vars.set("HALLPASS_KEYCHAIN", "off");
        vars.set("HALLPASS_HARNESS_URL", self.url(""));
        vars.set("CLOUDSDK_AUTH_AUTH_HOST", self.url("/o/oauth2/v2/auth"));
        vars.set("CLOUDSDK_AUTH_TOKEN_HOST", self.url("/token"));
        vars.set(
            "CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS",
            self.url("/"),
        );
        vars.set(
            "CLOUDSDK_API_ENDPOINT_OVERRIDES_SECRETMANAGER",
            self.url("/"),
        );
        vars.set("GOOGLE_STORAGE_CUSTOM_ENDPOINT", self.url("/storage/v1/"));
        if let Some(cell) = self.cell.get() {
            let tenant = match identity {
                Identity::GithubData => names::DATA_TENANT,
                _ => names::WEB_TENANT,
            };
            vars.set("GF_REAPI_TENANT", tenant);
            vars.set("GF_REAPI_EXCHANGE_URL", self.url("/v1/token/exchange"));
            vars.set("HALLPASS_HARNESS_CELL", cell.url());
            let backend = cell.upstream(names::WEB_TENANT);
            vars.set("HALLPASS_HARNESS_BACKEND", backend.unwrap_or_default());
            vars.set("HALLPASS_HARNESS_AUDIT_LOG", cell.audit_log());
        }
        let metadata = match identity {
            Identity::Vm => self.address(),
            _ => self.closed_port.local_addr()?,
        };
        for name in ["GCE_METADATA_HOST", "GCE_METADATA_IP", "GCE_METADATA_ROOT"] {
            vars.set(name, metadata.to_string());
        }
        Ok(vars)
    }

    fn runner(&self, job: &Job, folder: &Path, vars: &mut Environment) -> io::Result<()> {
        vars.0.extend(self.github_job(job).0);
        self.federate(
            self.external_account(SubjectSource::Url(job))?,
            folder,
            vars,
        )
    }

    fn pod(&self, folder: &Path, vars: &mut Environment) -> io::Result<()> {
        // The credential helper refuses a token in the last minute before its expiry, so a minute
        // is added to the lifetime.
        let ttl = self
            .world()
            .behavior
            .token_ttl
            .unwrap_or(Duration::from_secs(3600));
        let lifetime = ttl.saturating_add(Duration::from_secs(62));
        let cell_token = folder.join("gf-reapi-cell-token");
        write_private(
            &cell_token,
            self.kubernetes_token(names::POD, names::CELL_AUDIENCE, lifetime),
        )?;
        vars.set("GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE", cell_token);
        self.federate(
            self.external_account(SubjectSource::File(&folder.join("google-token")))?,
            folder,
            vars,
        )
    }

    /// Points Google's clients at an external account that acts as [`names::CI`].
    fn federate(&self, mut file: Value, folder: &Path, vars: &mut Environment) -> io::Result<()> {
        file["service_account_impersonation_url"] = self.impersonation_url(names::CI).into();
        let path = folder.join("external-account.json");
        vars.set("GOOGLE_APPLICATION_CREDENTIALS", &path);
        write_private(&path, file.to_string())
    }
}
