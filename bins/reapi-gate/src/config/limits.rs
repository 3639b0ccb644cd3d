//! `[tenants.NAME.limits]` and `[peer_limits]`.

use hallpass_core::internal::lenient;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::values::within;

/// Limits on one tenant, counted separately by each replica. `None` means no limit.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TenantLimits {
    #[serde(deserialize_with = "limit")]
    pub(crate) calls_per_second: Option<u64>,
    #[serde(deserialize_with = "limit")]
    pub(crate) calls_in_flight: Option<u64>,
    #[serde(deserialize_with = "limit")]
    pub(crate) upload_mib_per_second: Option<u64>,
    #[serde(deserialize_with = "limit")]
    pub(crate) max_blob_bytes: Option<u64>,
}

/// Reads a limit. 0 is refused, because it could mean either no calls or no limit.
fn limit<'de, D: Deserializer<'de>>(reader: D) -> Result<Option<u64>, D::Error> {
    match lenient::u64(reader)? {
        0 => Err(D::Error::custom(
            "expected a number above 0 (leave the key out for no limit)",
        )),
        limit => Ok(Some(limit)),
    }
}

/// Limits on one client IP address, counted separately by each replica.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PeerLimits {
    /// The rate of calls with a missing or invalid token.
    #[serde(deserialize_with = "within::<1, 1_000_000_000, _>")]
    pub(crate) calls_per_second: u32,
    #[serde(deserialize_with = "within::<1, 1_000_000_000, _>")]
    pub(crate) anonymous_calls_per_second: u32,
    #[serde(deserialize_with = "within::<1, 1_000_000_000, _>")]
    pub(crate) exchanges_per_second: u32,
}

impl Default for PeerLimits {
    fn default() -> Self {
        Self {
            calls_per_second: 1000,
            anonymous_calls_per_second: 10_000,
            exchanges_per_second: 200,
        }
    }
}
