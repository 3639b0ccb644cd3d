//! Every environment variable that `tfo` reads or changes.

/// `local` or `ci`, when `--mode` isn't given.
pub(crate) const MODE: &str = "TFO_MODE";
/// The program to run instead of `terraform` or `tofu`.
pub(crate) const TERRAFORM: &str = "TFO_TERRAFORM";
/// Turns colour off on a terminal.
pub(crate) const NO_COLOR: &str = "NO_COLOR";
/// Where Terraform keeps what `init` made, instead of `.terraform`.
pub(crate) const DATA_DIR: &str = "TF_DATA_DIR";
/// Stops Terraform from advising commands that would run without the service account.
pub(crate) const IN_AUTOMATION: &str = "TF_IN_AUTOMATION";
/// A Google access token for Terraform. `tfo` impersonates from it when it finds no other identity.
pub(crate) const ACCESS_TOKEN: &str = "GOOGLE_OAUTH_ACCESS_TOKEN";
/// A credential file for Terraform, or its contents. `tfo` uses it likewise.
pub(crate) const GOOGLE_CREDENTIALS: &str = "GOOGLE_CREDENTIALS";
/// A credential file for Google's libraries and ours.
pub(crate) const APPLICATION_CREDENTIALS: &str = "GOOGLE_APPLICATION_CREDENTIALS";
/// A Google access token for gcloud and our library.
pub(crate) const GCLOUD_TOKEN: &str = "CLOUDSDK_AUTH_ACCESS_TOKEN";
/// The variables that `tfo` sets to the path of the token broker's credential file.
pub(crate) const CREDENTIALS: [&str; 2] = [GOOGLE_CREDENTIALS, APPLICATION_CREDENTIALS];
/// The variables that are removed from Terraform's environment. Each would either take priority
/// over the broker's credentials or add another impersonation on top of them.
pub(crate) const OUTRANKING: [&str; 6] = [
    ACCESS_TOKEN,
    "GOOGLE_BACKEND_CREDENTIALS",
    "GOOGLE_CLOUD_KEYFILE_JSON",
    "GCLOUD_KEYFILE_JSON",
    "GOOGLE_IMPERSONATE_SERVICE_ACCOUNT",
    "GOOGLE_BACKEND_IMPERSONATE_SERVICE_ACCOUNT",
];
/// The credentials that the gcs backend prefers to those in [`CREDENTIALS`].
pub(crate) const BACKEND_CREDENTIALS: &str = "GOOGLE_BACKEND_CREDENTIALS";
/// The account to run as, when `--service-account` isn't given.
pub(crate) const SERVICE_ACCOUNT: &str = "TFO_SERVICE_ACCOUNT";
/// Overrides the selected workspace.
pub(crate) const WORKSPACE: &str = "TF_WORKSPACE";
/// More arguments for every Terraform command, or with `_NAME` added, for one.
pub(crate) const CLI_ARGS: &str = "TF_CLI_ARGS";
/// The prefix of the environment variables that set Terraform input variables.
pub(crate) const VARIABLE: &str = "TF_VAR_";
/// Stops Terraform from asking whether it has a newer release.
pub(crate) const NO_CHECKPOINT: &str = "CHECKPOINT_DISABLE";
/// The project that Google's libraries, and its provider, charge their calls to.
pub(crate) const QUOTA_PROJECT: [&str; 2] =
    ["GOOGLE_CLOUD_QUOTA_PROJECT", "GOOGLE_BILLING_PROJECT"];
/// Makes the Google provider send that quota project with its requests.
pub(crate) const SEND_QUOTA_PROJECT: &str = "USER_PROJECT_OVERRIDE";
/// The file that a GitHub job shows as its summary.
pub(crate) const STEP_SUMMARY: &str = "GITHUB_STEP_SUMMARY";
/// Terraform's plugin cache. The user's becomes the provider store, and `init` gets a private one.
pub(crate) const PLUGIN_CACHE: &str = "TF_PLUGIN_CACHE_DIR";
/// Lets Terraform take a provider from that cache when the lock file has no entry for it.
pub(crate) const CACHE_MAY_BREAK_LOCK_FILE: &str = "TF_PLUGIN_CACHE_MAY_BREAK_DEPENDENCY_LOCK_FILE";
/// The variables that name Terraform's CLI config file. The first one that is set wins.
pub(crate) const CLI_CONFIG: [&str; 2] = ["TF_CLI_CONFIG_FILE", "TERRAFORM_CONFIG"];
/// Where OpenTofu looks for its CLI config too.
pub(crate) const XDG_CONFIG_HOME: &str = "XDG_CONFIG_HOME";
/// Where Terraform looks for the user's local providers too.
pub(crate) const XDG_DATA_HOME: &str = "XDG_DATA_HOME";
/// Where Terraform also looks for providers that are installed for all users.
pub(crate) const XDG_DATA_DIRS: &str = "XDG_DATA_DIRS";
