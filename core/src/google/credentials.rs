//! [`Credentials`], the library's entry point for Google tokens.

use std::fmt;

use http::header::{AUTHORIZATION, HeaderMap, HeaderValue};

use super::detect::{self, Found};
use super::flow::Flow;
use super::identity::Identity;
use super::login_record::Record;
use super::options::Options;
use super::scopes::Scopes;
use super::settings::Settings;
use super::{act_as, secret_manager};
use crate::login::Storage;
use crate::{Context, Error, Freshness, Result, Secret, Token};

const QUOTA_HEADER: &str = "x-goog-user-project";

/// A Google identity that is ready to give tokens.
#[derive(Clone)]
pub struct Credentials {
    pub(super) cx: Context,
    pub(super) flow: Flow,
    /// Why this flow was chosen, for `status`.
    pub(super) reason: String,
    pub(super) identity: Identity,
    pub(super) scopes: Scopes,
    pub(super) project: Option<String>,
    /// Where a browser login's refresh token is kept.
    pub(super) storage: Option<Storage>,
}

impl Credentials {
    /// Finds the credentials. It asks for no token, and uses the network only to look for a
    /// metadata server when there is nothing else.
    pub fn resolve(cx: &Context, options: &Options) -> Result<Self> {
        Self::resolve_with(cx, options, &Record::load(cx)?)
    }

    pub(super) fn resolve_with(cx: &Context, options: &Options, login: &Record) -> Result<Self> {
        let settings = Settings::load(cx)?;
        let Found {
            flow,
            reason,
            mut identity,
            before_impersonation,
        } = detect::choose(cx, options, &settings, login)?;
        let chain = [
            &options.impersonate,
            &login.impersonate,
            &settings.impersonate_service_account,
        ];
        if let Some(chain) = chain.into_iter().flatten().next() {
            identity = act_as::act_as(cx, identity, before_impersonation, chain)?;
        }
        let scopes = [&options.scopes, &login.scopes, &settings.default_scopes];
        // Skip a blank list, as from an unset shell variable, so that it doesn't override the
        // narrower scopes of a later list.
        let scopes = scopes
            .into_iter()
            .map(Scopes::new)
            .find(|scopes| !scopes.is_empty());
        Ok(Self {
            cx: cx.clone(),
            flow,
            reason,
            scopes: scopes.unwrap_or_else(|| identity.default_scopes.clone()),
            identity,
            project: settings.project,
            storage: login.storage().filter(|_| flow == Flow::Interactive),
        })
    }

    /// The flow in use.
    pub fn flow(&self) -> Flow {
        self.flow
    }

    /// An access token with more than three minutes left, or else a new one. While Google gives no
    /// answer, it is any cached token that still works, with a warning on stderr.
    pub fn token(&self) -> Result<Token> {
        self.token_or_live(Freshness::default())
    }

    /// Like [`token`](Self::token), but `freshness` says how long a cached token must still last.
    /// During an outage it still falls back on any cached token that works.
    #[doc(hidden)]
    pub fn token_or_live(&self, freshness: Freshness) -> Result<Token> {
        self.identity
            .access_token_or_fallback(&self.cx, &self.scopes, freshness)
    }

    /// An access token that satisfies `freshness`, or else a new one, even if that expires sooner.
    /// Unlike [`token`](Self::token), it doesn't fall back on an older token during an outage.
    pub fn token_with(&self, freshness: Freshness) -> Result<Token> {
        self.identity
            .access_token(&self.cx, &self.scopes, freshness)
    }

    /// An OpenID Connect ID token. A service account's needs an audience; a user's is always for
    /// the OAuth client that they logged in with.
    pub fn id_token(&self, audience: Option<&str>) -> Result<Token> {
        self.identity
            .id_token(&self.cx, audience, Freshness::default())
    }

    /// The project to send as `x-goog-user-project`. An impersonated account doesn't inherit the
    /// quota project of the identity that impersonates it.
    pub fn quota_project(&self) -> Option<&str> {
        self.identity.quota_project.as_deref()
    }

    /// Sets `Authorization` and, when there is a quota project, `x-goog-user-project`. It takes
    /// the `headers_mut()` of an `http` or `reqwest` request.
    pub fn authorize(&self, headers: &mut HeaderMap) -> Result<()> {
        let value = |text: &str| {
            HeaderValue::from_str(text).map_err(|_| {
                Error::invalid(
                    "the quota project can't be put in a header",
                    "set it to a project's id",
                )
            })
        };
        let project = self.quota_project().map(value).transpose()?;
        let mut bearer = value(&format!("Bearer {}", self.token()?.secret().expose()))?;
        bearer.set_sensitive(true);
        headers.insert(AUTHORIZATION, bearer);
        headers
            .extend(project.map(|project| (http::HeaderName::from_static(QUOTA_HEADER), project)));
        Ok(())
    }

    /// The latest version of a text secret in Secret Manager. It is never cached.
    pub fn access_secret(&self, project: &str, name: &str) -> Result<Secret> {
        secret_manager::access(&self.cx, &self.identity, &self.scopes, project, name)
    }

    /// The email of the identity before impersonation. If finding that would take a request, it is
    /// a description of the flow.
    #[doc(hidden)]
    pub fn source_account(&self) -> String {
        let email = self.identity.root().provider.email();
        email.unwrap_or_else(|| format!("the {} credentials", self.flow))
    }

    /// A hash that is equal for two credentials exactly when they share their tokens.
    #[doc(hidden)]
    pub fn fingerprint(&self) -> String {
        self.identity.access_key(&self.scopes).to_hex()
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("flow", &self.flow)
            .finish_non_exhaustive()
    }
}
