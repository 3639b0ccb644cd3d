//! The browser login at Google.

use std::io::Read;
use std::time::Duration;

use super::client::OAuthClient;
use crate::google::login_record::{self, LOGIN, Record, User};
use crate::google::oauth::{self, Issued};
use crate::google::scopes::{CLOUD_PLATFORM, Scopes};
use crate::google::settings::Settings;
use crate::google::{Claims, Credentials, Flow, Options, endpoints};
use crate::internal::random;
use crate::login::{Authorization, RefreshToken, Wording};
use crate::{Context, Error, ErrorKind, Result, Secret, gcloud};

/// A browser login that is under way. Show [`url`](Self::url), then [`finish`](Self::finish).
pub struct BrowserLogin {
    cx: Context,
    options: Options,
    client: OAuthClient,
    scopes: Scopes,
    authorization: Authorization,
}

impl BrowserLogin {
    /// Starts listening on loopback. The flow and impersonation in `options` will be remembered.
    pub fn start(cx: &Context, client: OAuthClient, options: &Options) -> Result<Self> {
        // Check that a login can be stored before sending the user to the consent page.
        drop(Record::lock(cx)?);
        let settings = Settings::load(cx)?;
        // Later tokens ask for the default scopes, so the grant must cover those too.
        let mut wanted = [options.scopes.clone(), settings.default_scopes].concat();
        let impersonating =
            options.impersonate.is_some() || settings.impersonate_service_account.is_some();
        if wanted.is_empty() || impersonating {
            wanted.push(CLOUD_PLATFORM.to_owned());
        }
        // These scopes identify the user, and give the ID token that is exchanged for a cell token.
        wanted.push("openid email profile".to_owned());
        let scopes = Scopes::new(wanted);

        let authorization = Authorization::start(
            cx,
            endpoints::authorize(cx)?,
            crate::login::Client {
                id: client.id.clone(),
                secret: client.secret.clone(),
                uses_basic_auth: false,
            },
            None,
            &scopes.to_vec().join(" "),
            &[("access_type", "offline"), ("prompt", "consent")],
        )?;
        Ok(Self {
            cx: cx.clone(),
            options: options.clone(),
            client,
            scopes,
            authorization,
        })
    }

    /// The page that the user must open.
    pub fn url(&self) -> &str {
        self.authorization.url()
    }

    /// Opens that page with `$BROWSER`, else the desktop's opener. Says whether one started.
    pub fn open_browser(&self) -> bool {
        self.authorization.open_browser()
    }

    /// Also accepts the redirect URL as a line of `input`, for a browser that runs on another
    /// machine.
    pub fn accept_pasted(&self, input: impl Read + Send + 'static) {
        self.authorization.accept_pasted(input);
    }

    /// Waits up to `limit` for the browser, then stores the login in place of any earlier one.
    pub fn finish(self, limit: Duration) -> Result<Credentials> {
        let wording = Wording {
            provider: "Google",
            login: LOGIN,
            advice: |_| "check the OAuth client and the scopes",
        };
        self.authorization.finish(
            limit,
            &wording,
            |code| self.store(&self.redeem(code)?),
            Option::as_deref,
        )?;
        Credentials::resolve(
            &self.cx,
            &Options {
                flow: Some(Flow::Interactive),
                ..Options::default()
            },
        )
    }

    /// Exchanges the authorization code for tokens.
    fn redeem(&self, code: &Secret) -> Result<Issued> {
        let token_url = endpoints::token(&self.cx, None)?;
        let request = self
            .authorization
            .redemption(token_url, code)
            .network_defaults(gcloud::network);
        let explain = |refusal| {
            oauth::refused(
                "the login",
                &refusal,
                "check the OAuth client's id and secret",
            )
        };
        Issued::request(&self.cx, || Ok(request.clone()), explain)
    }

    /// Saves the login, and returns its email.
    fn store(&self, issued: &Issued) -> Result<Option<String>> {
        let cx = &self.cx;
        let refresh_token = issued.refresh_token().ok_or_else(|| {
            Error::new(
                ErrorKind::Refused,
                "Google gave no refresh token",
                "use an OAuth client of the type \"Desktop app\"",
            )
        })?;
        let email = issued
            .id_token()
            .and_then(|token| Claims::in_token(&token))
            .unwrap_or_default()
            .email;
        let id = random::secret()?.expose().to_owned();
        let user = User {
            email: email.clone(),
            client_id: self.client.id.clone(),
            client_secret: self.client.secret.clone(),
            // The consent page lets people untick scopes.
            granted_scopes: issued.scopes().as_ref().unwrap_or(&self.scopes).to_vec(),
            refresh_token: RefreshToken::keep(cx, &login_record::entry(&id), refresh_token),
            id,
        };

        let lock = Record::lock(cx)?;
        let earlier = Record::load(cx).ok().and_then(|record| record.user);
        let mut record = Record {
            user: Some(user),
            ..Record::default()
        }
        .remembering(&self.options);
        if record.impersonate.is_none() {
            // The requested scopes are now part of the grant, and by default a token has the whole
            // grant.
            record.scopes.clear();
        }
        record.save(cx, &lock)?;
        // The earlier login isn't revoked: if it has the same user and client, that would end the
        // new one too.
        let _ = earlier.map(|user| user.forget(cx));
        Ok(email)
    }
}
