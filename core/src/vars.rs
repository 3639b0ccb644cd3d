//! Every environment variable that this crate reads. A *cell* is a remote cache with `reapi-gate`
//! in front of it, and a *cell token* is what that gate accepts.

/// The folder for settings, the login and the cache.
pub(crate) const HALLPASS_HOME: &str = "HALLPASS_HOME";
/// `debug` explains each step on stderr.
pub(crate) const LOG: &str = "HALLPASS_LOG";
/// Seconds that one HTTP call may take, retries included.
pub(crate) const HTTP_TIMEOUT: &str = "HALLPASS_HTTP_TIMEOUT";
/// A comma-separated list of the hosts that may be sent credentials over plain HTTP.
pub(crate) const ALLOW_HTTP: &str = "HALLPASS_ALLOW_HTTP";
/// The proxy for HTTPS, in order of precedence.
pub(crate) const HTTPS_PROXY: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
/// Hosts that are reached without the proxy.
pub(crate) const NO_PROXY: [&str; 2] = ["NO_PROXY", "no_proxy"];
/// PEM certificates that replace the system's trust roots.
pub(crate) const SSL_CERT_FILE: &str = "SSL_CERT_FILE";
/// Seconds to wait for a lock that another process holds.
pub(crate) const LOCK_TIMEOUT: &str = "HALLPASS_LOCK_TIMEOUT";
/// `off` keeps a new login in a private file instead of the keychain.
pub(crate) const KEYCHAIN: &str = "HALLPASS_KEYCHAIN";
/// The user's home folder.
pub(crate) const HOME: &str = "HOME";
/// The user's home folder on Windows.
pub(crate) const USERPROFILE: &str = "USERPROFILE";
/// The machine's name on Windows.
pub(crate) const COMPUTERNAME: &str = "COMPUTERNAME";
/// Where to look for programs.
pub(crate) const PATH: &str = "PATH";
/// Where settings go on Linux.
pub(crate) const XDG_CONFIG_HOME: &str = "XDG_CONFIG_HOME";
/// Where caches go on Linux.
pub(crate) const XDG_CACHE_HOME: &str = "XDG_CACHE_HOME";
/// Where settings go on Windows.
pub(crate) const APPDATA: &str = "APPDATA";
/// Where caches go on Windows.
pub(crate) const LOCALAPPDATA: &str = "LOCALAPPDATA";
/// The command that opens a URL.
pub(crate) const BROWSER: &str = "BROWSER";

/// A credential file of any type.
pub(crate) const APPLICATION_CREDENTIALS: &str = "GOOGLE_APPLICATION_CREDENTIALS";
/// An `external_account` file. It takes precedence over `GOOGLE_APPLICATION_CREDENTIALS`.
pub(crate) const EXTERNAL_ACCOUNT: &str = "GOOGLE_EXTERNAL_ACCOUNT";
/// `1` lets a credential file run a program.
pub(crate) const ALLOW_EXECUTABLES: &str = "GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES";
/// The project that is billed for API calls.
pub(crate) const QUOTA_PROJECT: &str = "GOOGLE_CLOUD_QUOTA_PROJECT";
/// The project that `status` shows.
pub(crate) const PROJECT: &str = "GOOGLE_CLOUD_PROJECT";
/// The metadata server's `host:port`, in order of precedence.
pub(crate) const METADATA_HOST: [&str; 3] =
    ["GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"];
/// Set by Cloud Run's services and jobs, and by App Engine.
pub(crate) const SERVERLESS: [&str; 3] = ["K_SERVICE", "CLOUD_RUN_JOB", "GAE_SERVICE"];
/// `true` leaves the metadata server out of detection.
pub(crate) const NO_GCE_CHECK: &str = "NO_GCE_CHECK";

/// gcloud's folder.
pub(crate) const GCLOUD_CONFIG: &str = "CLOUDSDK_CONFIG";
/// gcloud's active configuration.
pub(crate) const GCLOUD_CONFIG_NAME: &str = "CLOUDSDK_ACTIVE_CONFIG_NAME";
/// `CLOUDSDK_SECTION_NAME` overrides a gcloud property.
pub(crate) const GCLOUD_PREFIX: &str = "CLOUDSDK_";
/// An access token for gcloud to use as it is.
pub(crate) const GCLOUD_TOKEN: &str = "CLOUDSDK_AUTH_ACCESS_TOKEN";
/// The full URL of the consent page.
pub(crate) const AUTHORIZE_URL: &str = "CLOUDSDK_AUTH_AUTH_HOST";
/// The full URL of the token endpoint.
pub(crate) const TOKEN_URL: &str = "CLOUDSDK_AUTH_TOKEN_HOST";
/// The base URL of IAM Credentials.
pub(crate) const IAM_URL: &str = "CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS";
/// The base URL of Secret Manager.
pub(crate) const SECRET_MANAGER_URL: &str = "CLOUDSDK_API_ENDPOINT_OVERRIDES_SECRETMANAGER";

/// The AWS region, in order of precedence.
pub(crate) const AWS_REGION: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];
/// The id of an AWS access key.
pub(crate) const AWS_ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
/// That key's secret.
pub(crate) const AWS_SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";
/// The session token of a temporary AWS key, in order of precedence.
pub(crate) const AWS_SESSION_TOKEN: [&str; 2] = ["AWS_SECURITY_TOKEN", "AWS_SESSION_TOKEN"];
/// When that key expires.
pub(crate) const AWS_CREDENTIAL_EXPIRATION: &str = "AWS_CREDENTIAL_EXPIRATION";
/// The AWS profile, in order of precedence.
pub(crate) const AWS_PROFILE: [&str; 2] = ["AWS_PROFILE", "AWS_DEFAULT_PROFILE"];
/// The file in place of `~/.aws/config`.
pub(crate) const AWS_CONFIG_FILE: &str = "AWS_CONFIG_FILE";
/// The file in place of `~/.aws/credentials`.
pub(crate) const AWS_CREDENTIALS_FILE: &str = "AWS_SHARED_CREDENTIALS_FILE";
/// A file that holds an OIDC token, with which to assume a role.
pub(crate) const AWS_WEB_IDENTITY_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
/// The role to assume with that token.
pub(crate) const AWS_ROLE_ARN: &str = "AWS_ROLE_ARN";
/// The name of that role's session.
pub(crate) const AWS_ROLE_SESSION_NAME: &str = "AWS_ROLE_SESSION_NAME";
/// STS's URL, in order of precedence.
pub(crate) const AWS_STS_URL: [&str; 2] = ["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"];
/// `true` ignores every configured AWS endpoint URL.
pub(crate) const AWS_IGNORE_URLS: &str = "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS";
/// `true` uses STS's FIPS endpoints.
pub(crate) const AWS_USE_FIPS: &str = "AWS_USE_FIPS_ENDPOINT";
/// `true` uses the STS endpoints that have IPv6.
pub(crate) const AWS_USE_DUAL_STACK: &str = "AWS_USE_DUALSTACK_ENDPOINT";
/// The certificates to trust for STS.
pub(crate) const AWS_CA_BUNDLE: &str = "AWS_CA_BUNDLE";
/// The path at which the ECS agent serves the task's key.
pub(crate) const AWS_CONTAINER_PATH: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";
/// The full URL at which an agent serves the container's key.
pub(crate) const AWS_CONTAINER_URL: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
/// A file that holds the `Authorization` for that agent.
pub(crate) const AWS_CONTAINER_TOKEN_FILE: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";
/// The `Authorization` for that agent.
pub(crate) const AWS_CONTAINER_TOKEN: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN";
/// `true` disables the use of EC2's metadata server.
pub(crate) const AWS_METADATA_DISABLED: &str = "AWS_EC2_METADATA_DISABLED";
/// `true` forbids asking EC2's metadata server without a session token.
pub(crate) const AWS_METADATA_V1_DISABLED: &str = "AWS_EC2_METADATA_V1_DISABLED";
/// The URL of EC2's metadata server.
pub(crate) const AWS_METADATA_URL: &str = "AWS_EC2_METADATA_SERVICE_ENDPOINT";
/// `IPv6` selects the IPv6 address of EC2's metadata server.
pub(crate) const AWS_METADATA_MODE: &str = "AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE";
/// The timeout of EC2's metadata server, in seconds.
pub(crate) const AWS_METADATA_TIMEOUT: &str = "AWS_METADATA_SERVICE_TIMEOUT";

/// A file that holds a cell token.
pub(crate) const CELL_TOKEN_FILE: &str = "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE";
/// A cell token.
pub(crate) const CELL_TOKEN: &str = "GF_REAPI_CREDENTIAL_HELPER_TOKEN";
/// The cell's token exchange.
pub(crate) const EXCHANGE_URL: &str = "GF_REAPI_EXCHANGE_URL";
/// The tenant to ask the exchange for.
pub(crate) const TENANT: &str = "GF_REAPI_TENANT";
/// The cell's audience.
pub(crate) const AUDIENCE: &str = "GF_REAPI_AUDIENCE";
/// A file that holds a job's OIDC token, to exchange.
pub(crate) const ID_TOKEN_FILE: &str = "GF_REAPI_ID_TOKEN_FILE";
/// A job's OIDC token, to exchange.
pub(crate) const ID_TOKEN: &str = "GF_REAPI_ID_TOKEN";
/// A command that prints a developer's ID token.
pub(crate) const ID_TOKEN_COMMAND: &str = "GF_REAPI_ID_TOKEN_COMMAND";
/// Where a GitHub job asks for its OIDC token.
pub(crate) const GITHUB_REQUEST_URL: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";
/// The bearer token for that request.
pub(crate) const GITHUB_REQUEST_TOKEN: &str = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";
/// `true` in a GitHub job.
pub(crate) const GITHUB_ACTIONS: &str = "GITHUB_ACTIONS";
/// `true` in a GitLab job.
pub(crate) const GITLAB_CI: &str = "GITLAB_CI";
/// `true` in a Buildkite job.
pub(crate) const BUILDKITE: &str = "BUILDKITE";
/// The variables that identify a CI job on GitHub, GitLab, Buildkite, CircleCI and Jenkins.
pub(crate) const CI_JOB: [&str; 11] = [
    GITHUB_REQUEST_TOKEN,
    "CI_JOB_ID",
    "BUILDKITE_JOB_ID",
    "CIRCLE_WORKFLOW_JOB_ID",
    "BUILD_TAG",
    "GITHUB_REPOSITORY_ID",
    "GITHUB_REF",
    "GITHUB_EVENT_NAME",
    "GITHUB_RUN_ID",
    "GITHUB_RUN_ATTEMPT",
    "GITHUB_JOB",
];
