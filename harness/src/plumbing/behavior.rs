//! Settings for the ways in which the real services vary between organizations or over time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Endpoint;
use crate::names;

/// How the mocks answer. Change it at any time with [`Harness::configure`](crate::Harness::configure).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Behavior {
    /// The longest lifetime of any new Google token.
    pub token_ttl: Option<Duration>,
    /// The exact lifetime of new tokens from one endpoint, whatever the client asked for.
    pub lifetimes: BTreeMap<Endpoint, Duration>,
    /// The delay that is added to every call to an endpoint. Concurrent calls wait in parallel.
    pub delays: BTreeMap<Endpoint, Duration>,
    /// Whether the organization lets impersonated tokens live for up to 12 hours.
    pub extended_lifetimes: bool,
    /// Whether each refresh replaces the refresh token and kills the old one.
    pub rotate_refresh_tokens: bool,
    /// Whether refreshes are refused unless they carry a proof from
    /// [`Harness::reauthenticate`](crate::Harness::reauthenticate).
    pub reauthentication: Option<Reauthentication>,
    /// Who is signed in at the consent page.
    pub browser_user: String,
    /// That user's answer at the consent page.
    pub consent: Consent,
    /// Whether STS says how long its token lives.
    pub sts_expires_in: bool,
    /// Whether Secret Manager's checksum is wrong.
    pub corrupt_secrets: bool,
    /// A VM's access scopes, which its tokens have whatever the client asked for. If this is
    /// `None`, the metadata server honours the request's `scopes` parameter, as on GKE and Cloud
    /// Run.
    pub vm_scopes: Option<Vec<String>>,
    /// Whether the metadata server's tokens come with `Metadata-Flavor`, which emulators leave out.
    pub flavored_tokens: bool,
    /// A condition that refuses every call to IAM Credentials, Secret Manager and Cloud Storage.
    pub barrier: Option<Barrier>,
}

/// A cause of a 403 that granting a role on the resource wouldn't fix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Barrier {
    /// A VPC Service Controls perimeter.
    Perimeter,
    /// The API isn't enabled.
    ServiceDisabled,
    /// The project has no billing account.
    BillingDisabled,
    /// The caller may not use the quota project. A call that names none gets through.
    QuotaProjectDenied,
}

/// The `error_subtype` with which a session policy refuses a refresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reauthentication {
    /// `invalid_rapt`
    InvalidRapt,
    /// `rapt_required`
    RaptRequired,
}

/// A user's answer at the consent page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consent {
    /// Grants every scope that was asked for.
    Grant,
    /// Grants only these scopes, as if the user had unticked the others.
    GrantOnly(Vec<String>),
    /// Declines.
    Decline,
}

impl Default for Behavior {
    fn default() -> Self {
        Self {
            token_ttl: None,
            lifetimes: BTreeMap::new(),
            delays: BTreeMap::new(),
            extended_lifetimes: false,
            rotate_refresh_tokens: false,
            reauthentication: None,
            browser_user: names::DEV_A.to_owned(),
            consent: Consent::Grant,
            sts_expires_in: true,
            corrupt_secrets: false,
            vm_scopes: None,
            flavored_tokens: true,
            barrier: None,
        }
    }
}

impl Behavior {
    /// Seconds that a token from `endpoint` lives, where the real service would give `usual`.
    pub(crate) fn lifetime(&self, endpoint: Endpoint, usual: i64) -> i64 {
        match self.lifetimes.get(&endpoint) {
            Some(exact) => seconds(*exact),
            None => self.token_ttl.map_or(usual, |ttl| seconds(ttl).min(usual)),
        }
    }
}

/// The duration in whole seconds, capped so that adding it to a date can't overflow.
pub(crate) fn seconds(duration: Duration) -> i64 {
    u32::try_from(duration.as_secs()).unwrap_or(u32::MAX).into()
}
