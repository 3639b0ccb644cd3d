//! The fields of an `external_account` file that describe the token exchange.

use serde::Deserialize;
use url::Url;

use crate::Secret;
use crate::google::account::ServiceAccount;
use crate::internal::lenient;

/// The identity pool that accepts the subject token, and how to call it.
#[derive(Deserialize)]
pub(super) struct Pool {
    #[serde(deserialize_with = "lenient::text")]
    pub(super) audience: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(super) subject_token_type: String,
    #[serde(deserialize_with = "lenient::parsed")]
    pub(super) token_url: Url,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    pub(super) client_id: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    pub(super) client_secret: Option<Secret>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    pub(super) workforce_pool_user_project: Option<String>,
    /// The service account that is impersonated after the exchange, if any.
    #[serde(skip)]
    pub(super) target: Option<ServiceAccount>,
}
