//! What a caller can choose about its Google credentials.

use super::account::Impersonation;
use super::flow::Flow;

/// Which credentials to use. By default they are detected, and the scopes and the account to
/// impersonate come from the stored login, or else from the user's settings.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Use this flow instead of detecting one.
    pub flow: Option<Flow>,
    /// Scopes for access tokens, as URLs or short names such as `cloud-platform`.
    pub scopes: Vec<String>,
    /// Impersonate this service account, instead of any that the stored login or the user's
    /// settings name.
    pub impersonate: Option<Impersonation>,
    /// Detect gcloud's active account ahead of its ADC file, unless `flow_order` is set.
    pub prefer_gcloud_account: bool,
}
