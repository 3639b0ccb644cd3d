//! What all sources of Azure tokens share: two constants, and the reply that holds a token.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::internal::lenient;
use hallpass_core::{Context, Result, Secret, expiry_after, jwt};
use jiff::Timestamp;
use serde::Deserialize;

/// The environment variable that limits which credentials are tried, as in Azure's libraries. Its
/// value is one kind, such as `AzureCliCredential`, or the group `prod` or `dev`.
pub(super) const CHOICE: &str = "AZURE_TOKEN_CREDENTIALS";
/// The resource that tokens are requested for, which is Azure Storage.
pub(super) const RESOURCE: &str = "https://storage.azure.com/";

#[derive(Deserialize)]
pub(super) struct Issued {
    #[serde(alias = "accessToken", deserialize_with = "lenient::secret")]
    access_token: Secret,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_in: Option<u64>,
    /// In seconds since 1970. Before 2.54, `az` gave only a local time with no zone.
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    expires_on: Option<u64>,
}

impl Issued {
    /// The token, which expires at the earliest of the times in the reply, or else at its `exp`.
    pub(super) fn into_secret(
        self,
        cx: &Context,
        asked_at: Timestamp,
        origin: &str,
    ) -> Result<ExpiringSecret> {
        let stated = [
            expiry_after(asked_at, self.expires_in),
            expiry_after(Timestamp::UNIX_EPOCH, self.expires_on),
        ];
        let expires_at = stated.into_iter().flatten().min().or_else(|| {
            let claims = jwt::Unverified::read(&self.access_token, origin).ok()?;
            claims.time("exp")
        });
        ExpiringSecret::new(cx, self.access_token, expires_at, origin)
    }
}
