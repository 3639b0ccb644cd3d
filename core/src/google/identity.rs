//! The interface that every source of Google tokens implements, and the caching of their tokens.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::account::Impersonation;
use super::scopes::Scopes;
use crate::cache::{self, Key, Source};
use crate::{Context, Error, Freshness, Result, Token};

/// What sort of identity credentials have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum IdentityType {
    /// A person.
    User,
    /// A service account.
    ServiceAccount,
    /// A workload or person from another provider, through federation.
    Federated,
}

impl IdentityType {
    /// Infers the type from an account's name.
    pub(super) fn of(account: &str) -> Self {
        if account.starts_with("principal://") || account.starts_with("principalSet://") {
            Self::Federated
        } else if account.contains('@') && !account.ends_with(".gserviceaccount.com") {
            Self::User
        } else {
            Self::ServiceAccount
        }
    }
}

impl Display for IdentityType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::User => "user",
            Self::ServiceAccount => "service account",
            Self::Federated => "federated",
        })
    }
}

/// A source of tokens for one Google identity.
pub(super) trait Provider: Send + Sync {
    /// A cache key made of the flow, the identity and the endpoints.
    fn key(&self) -> Key;

    /// The cache key of the access token for `scopes`.
    fn access_key(&self, scopes: &Scopes) -> Key {
        self.key().with("scopes", scopes.joined())
    }

    fn identity_type(&self) -> IdentityType;

    /// The account's email, when that is known without the network.
    fn email(&self) -> Option<String> {
        None
    }

    /// The account's email, from the network if need be.
    fn fetch_email(&self, _cx: &Context) -> Option<String> {
        self.email()
    }

    fn project(&self, _cx: &Context) -> Option<String> {
        None
    }

    /// The scopes for Hallpass's own calls to Cloud APIs, when the caller's token has the scopes
    /// `wants`.
    fn scopes_for_apis(&self, wants: &Scopes) -> Scopes {
        wants.for_cloud_apis()
    }

    /// Whether its tokens have exactly the requested scopes, or cloud-platform if none were
    /// requested.
    fn has_exact_scopes(&self) -> bool {
        false
    }

    /// Mints an access token with no scopes beyond `scopes`. If that is empty, it has the default
    /// ones.
    fn mint_access(&self, cx: &Context, scopes: &Scopes, freshness: Freshness) -> Result<Token>;

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token>;

    fn as_impersonated(&self) -> Option<&dyn ImpersonationLayer> {
        None
    }
}

/// A provider that impersonates a service account with the tokens of another identity.
pub(super) trait ImpersonationLayer {
    /// The identity that does the impersonating.
    fn source(&self) -> &Identity;

    /// The delegates and the target.
    fn chain(&self) -> &Impersonation;

    /// The same impersonation, for a caller that asks for tokens of `lifetime`. Asking for the
    /// default of one hour doesn't extend a shorter lifetime that the credentials set.
    fn with_lifetime(&self, lifetime: Duration) -> Identity;
}

/// A provider, with the project that is billed for its calls.
#[derive(Clone)]
pub(super) struct Identity {
    pub(super) provider: Arc<dyn Provider>,
    pub(super) quota_project: Option<String>,
    /// The scopes that the credentials specify, for when the caller names none.
    pub(super) default_scopes: Scopes,
}

impl Identity {
    pub(super) fn new(provider: impl Provider + 'static) -> Self {
        Self {
            provider: Arc::new(provider),
            quota_project: None,
            default_scopes: Scopes::default(),
        }
    }

    pub(super) fn access_key(&self, scopes: &Scopes) -> Key {
        self.provider.access_key(scopes)
    }

    pub(super) fn access_token(
        &self,
        cx: &Context,
        scopes: &Scopes,
        freshness: Freshness,
    ) -> Result<Token> {
        cache::obtain(cx, &TokenRequest::Access(self, scopes), freshness)
    }

    /// Like [`access_token`](Self::access_token), but during an outage it accepts any cached token
    /// that still works.
    pub(super) fn access_token_or_fallback(
        &self,
        cx: &Context,
        scopes: &Scopes,
        freshness: Freshness,
    ) -> Result<Token> {
        cache::obtain_or_fall_back(cx, &TokenRequest::Access(self, scopes), freshness)
    }

    pub(super) fn id_token(
        &self,
        cx: &Context,
        audience: Option<&str>,
        freshness: Freshness,
    ) -> Result<Token> {
        cache::obtain_or_fall_back(cx, &TokenRequest::Id(self, audience), freshness)
    }

    /// The identity that starts the chain of impersonation, or this one if there is no chain.
    pub(super) fn root(&self) -> &Self {
        self.provider
            .as_impersonated()
            .map_or(self, |layer| layer.source().root())
    }

    /// The accounts that are impersonated, from the first delegate to the last target.
    pub(super) fn chain(&self) -> Vec<String> {
        let layer = self.provider.as_impersonated();
        layer.map_or_else(Vec::new, |layer| {
            [layer.source().chain(), layer.chain().chain()].concat()
        })
    }
}

/// One token of an identity, as the cache sees it: an access token for some scopes, or an ID token
/// for an audience.
enum TokenRequest<'a> {
    Access(&'a Identity, &'a Scopes),
    Id(&'a Identity, Option<&'a str>),
}

impl Source for TokenRequest<'_> {
    fn key(&self) -> Key {
        match self {
            Self::Access(identity, scopes) => identity.access_key(scopes),
            Self::Id(identity, audience) => identity
                .provider
                .key()
                .with("audience", audience.unwrap_or_default()),
        }
    }

    fn mint(&self, cx: &Context, freshness: Freshness) -> Result<Token> {
        match self {
            Self::Access(identity, scopes) => identity.provider.mint_access(cx, scopes, freshness),
            Self::Id(identity, audience) => identity.provider.mint_id(cx, *audience),
        }
    }
}

/// The audience, which a service account's ID token must have.
pub(super) fn required_audience(audience: Option<&str>) -> Result<&str> {
    audience.ok_or_else(|| {
        Error::invalid(
            "a service account's ID token needs an audience",
            "pass --audience",
        )
    })
}

/// The error for an identity that can't have the ID token that was asked for.
pub(super) fn no_id_token(why: &str) -> Error {
    Error::invalid(
        why,
        "impersonate a service account, whose ID token can have any audience",
    )
}
