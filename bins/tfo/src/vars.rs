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
/// Pointed at the broker's credential file.
pub(crate) const CREDENTIALS: [&str; 2] = ["GOOGLE_CREDENTIALS", "GOOGLE_APPLICATION_CREDENTIALS"];
/// Removed from Terraform's environment, since each would outrank or wrap the broker.
pub(crate) const OUTRANKING: [&str; 6] = [
    "GOOGLE_OAUTH_ACCESS_TOKEN",
    "GOOGLE_BACKEND_CREDENTIALS",
    "GOOGLE_CLOUD_KEYFILE_JSON",
    "GCLOUD_KEYFILE_JSON",
    "GOOGLE_IMPERSONATE_SERVICE_ACCOUNT",
    "GOOGLE_BACKEND_IMPERSONATE_SERVICE_ACCOUNT",
];
