//! The names of the gcloud properties that decide which identity gcloud uses.

pub(super) const ACCOUNT: &str = "core/account";
pub(super) const TOKEN_FILE: &str = "auth/access_token_file";
pub(super) const CREDENTIAL_FILE: &str = "auth/credential_file_override";
pub(super) const IMPERSONATE: &str = "auth/impersonate_service_account";
