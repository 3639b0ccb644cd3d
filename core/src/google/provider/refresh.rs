//! Gets tokens with OAuth's refresh grant. Every kind of user login uses it.

use url::Url;

use crate::cache::Key;
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::oauth::{self, Issued};
use crate::google::scopes::Scopes;
use crate::internal::http::{Refusal, Request};
use crate::{Context, Error, Freshness, Result, Secret, Token, gcloud};

/// The parameters of the refresh request, other than the refresh token.
pub(super) struct Grant {
    pub(super) token_url: Url,
    pub(super) client_id: String,
    pub(super) client_secret: Option<Secret>,
    /// A workforce login authenticates its client with HTTP Basic, and has no ID token.
    pub(super) workforce: bool,
    pub(super) email: Option<String>,
    /// The command that renews this login.
    pub(super) login: &'static str,
}

/// A login that has a refresh token. Each implementation stores that token in its own way.
pub(super) trait Refreshing: Send + Sync {
    fn grant(&self) -> &Grant;

    /// A cache key that identifies this login. Computing it must not read the keychain.
    fn login_key(&self) -> Key;

    /// Calls [`Grant::redeem`], and keeps the new refresh token if the reply has one.
    fn refresh(&self, cx: &Context, scopes: &Scopes) -> Result<Issued>;
}

impl Grant {
    /// Exchanges the refresh token for new tokens. `rapt` is Google's proof that the user has
    /// reauthenticated recently.
    pub(super) fn redeem(
        &self,
        cx: &Context,
        refresh_token: &Secret,
        rapt: Option<&Secret>,
        scopes: &Scopes,
    ) -> Result<Issued> {
        let scope = scopes.joined();
        let mut plain = vec![("grant_type", "refresh_token")];
        let mut secret = vec![("refresh_token", refresh_token)];
        secret.extend(rapt.map(|proof| ("rapt", proof)));
        let basic = self.client_secret.as_ref().filter(|_| self.workforce);
        if basic.is_none() {
            plain.push(("client_id", &self.client_id));
            secret.extend(
                self.client_secret
                    .as_ref()
                    .map(|value| ("client_secret", value)),
            );
        }
        if !scopes.is_empty() && !self.workforce {
            plain.push(("scope", &scope));
        }
        let mut request = Request::form(self.token_url.clone(), &plain, &secret)
            .network_defaults(gcloud::network);
        if let Some(password) = basic {
            request = request.basic(&self.client_id, password);
        }
        Issued::request(
            cx,
            || Ok(request.clone()),
            |refusal| self.explain(&refusal, scopes),
        )
    }

    fn explain(&self, refusal: &Refusal, scopes: &Scopes) -> Error {
        let wants_rapt =
            |text: &String| text.contains("invalid_rapt") || text.contains("rapt_required");
        match refusal.code.as_str() {
            _ if wants_rapt(&refusal.subtype) || wants_rapt(&refusal.message) => {
                oauth::reauthentication_needed(self.login)
            }
            "invalid_grant" => oauth::expired(refusal, self.login),
            "invalid_scope" if !scopes.is_empty() => scopes.refused(refusal, self.login),
            _ => oauth::refused(
                "to refresh the login",
                refusal,
                &format!("run `{}`", self.login),
            ),
        }
    }
}

impl<T: Refreshing> Provider for T {
    fn key(&self) -> Key {
        let grant = self.grant();
        self.login_key()
            .with("token_url", grant.token_url.as_str())
            .with("client", &grant.client_id)
    }

    fn identity_type(&self) -> IdentityType {
        if self.grant().workforce {
            IdentityType::Federated
        } else {
            IdentityType::User
        }
    }

    fn email(&self) -> Option<String> {
        self.grant().email.clone()
    }

    fn has_exact_scopes(&self) -> bool {
        self.grant().workforce
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        let issued = self.refresh(cx, scopes)?;
        // A workforce login ignores scopes and doesn't report them, so assume cloud-platform.
        let assumed = || {
            (self.grant().workforce && !scopes.has_cloud_platform()).then(Scopes::cloud_platform)
        };
        if let Some(granted) = issued.scopes().or_else(assumed) {
            scopes.check_no_broader(&granted, "the login's token")?;
            scopes.check_within(&granted, self.grant().login)?;
        }
        issued.access_token()
    }

    fn mint_id(&self, cx: &Context, audience: Option<&str>) -> Result<Token> {
        let grant = self.grant();
        if grant.workforce {
            return Err(identity::no_id_token(
                "a federated identity has no Google ID token",
            ));
        }
        if audience.is_some_and(|audience| audience != grant.client_id) {
            return Err(identity::no_id_token(
                "a user's ID token is always for the OAuth client of their login",
            ));
        }
        let issued = self.refresh(cx, &Scopes::default())?;
        if !issued.has_id_token() {
            return Err(Scopes::new(["openid"]).not_granted(grant.login));
        }
        issued.id_token()
    }
}
