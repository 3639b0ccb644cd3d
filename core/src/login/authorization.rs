//! The authorization code flow with PKCE: the person signs in with a browser, which is then
//! redirected to a listener on this machine.

use std::io::Read;
use std::time::Duration;

use url::Url;

use super::client::Client;
use super::pkce::Pkce;
use super::redirect::{Listener, Redirect};
use super::wording::Wording;
use crate::internal::http::Request;
use crate::internal::random;
use crate::{Context, Error, ErrorKind, Result, Secret, browser};

/// A login that has started, and waits for the person to finish in the browser.
pub struct Authorization {
    cx: Context,
    client: Client,
    pkce: Pkce,
    listener: Listener,
    url: Url,
    expected_issuer: Option<ExpectedIssuer>,
}

/// The issuer that the redirect's `iss` parameter must name (RFC 9207). Without this check, a
/// malicious provider could forward the person to another provider, and then be sent that
/// provider's code.
pub(crate) struct ExpectedIssuer {
    pub(crate) issuer: String,
    /// Whether the provider promises an `iss`, so that a redirect without one is refused too.
    pub(crate) is_always_named: bool,
}

impl Authorization {
    /// Starts listening on loopback. `url` is the provider's authorization endpoint, and
    /// `redirect_uri` is for a client that was registered with one.
    pub(crate) fn start(
        cx: &Context,
        mut url: Url,
        client: Client,
        redirect_uri: Option<&str>,
        scope: &str,
        parameters: &[(&str, &str)],
    ) -> Result<Self> {
        let (state, pkce) = (random::secret()?, Pkce::new()?);
        let listener = Listener::bind(state.clone(), redirect_uri)?;
        url.query_pairs_mut()
            .extend_pairs([
                ("response_type", "code"),
                ("client_id", &client.id),
                ("redirect_uri", listener.uri()),
                ("scope", scope),
                ("state", state.expose()),
            ])
            .extend_pairs(pkce.challenge())
            .extend_pairs(parameters);
        Ok(Self {
            cx: cx.clone(),
            client,
            pkce,
            listener,
            url,
            expected_issuer: None,
        })
    }

    #[must_use]
    pub(crate) fn expecting(mut self, expected_issuer: ExpectedIssuer) -> Self {
        self.expected_issuer = Some(expected_issuer);
        self
    }

    /// The page that the user must open.
    pub fn url(&self) -> &str {
        self.url.as_str()
    }

    /// Opens that page with `$BROWSER`, else the desktop's opener. Says whether one started.
    pub fn open_browser(&self) -> bool {
        browser::open(&self.cx, self.url())
    }

    /// Also accepts the redirect's URL as a line of `input`, for a browser on another machine.
    pub fn accept_pasted(&self, input: impl Read + Send + 'static) {
        self.listener.accept_pasted(input);
    }

    /// Waits up to `limit` for the code, passes it to `store`, and shows the outcome in the
    /// browser. `name` gets the person's name from what `store` returned.
    pub(crate) fn finish<T>(
        &self,
        limit: Duration,
        wording: &Wording<'_>,
        store: impl FnOnce(&Secret) -> Result<T>,
        name: impl FnOnce(&T) -> Option<&str>,
    ) -> Result<T> {
        let again = format!("run `{}` again", wording.login);
        let callback = self.listener.wait(self.cx.budget(limit)).ok_or_else(|| {
            let cause = format!(
                "browser timed out: no answer came within {} s",
                limit.as_secs()
            );
            Error::new(
                ErrorKind::BrowserTimedOut,
                cause,
                format!("{again}, with --no-browser on a remote machine"),
            )
        })?;
        let stored = self.code_in(&callback.redirect, wording).and_then(store);
        match stored.as_ref().map(name) {
            Ok(Some(name)) => callback.show_page(
                "You are logged in",
                &format!("Hallpass now acts as {name}. You can close this tab."),
            ),
            Ok(None) => callback.show_page("You are logged in", "You can close this tab."),
            Err(error) => callback.show_page("The login didn't finish", &error.to_string()),
        }
        stored
    }

    fn code_in<'a>(&self, redirect: &'a Redirect, wording: &Wording<'_>) -> Result<&'a Secret> {
        let is_another = |expected_issuer: &ExpectedIssuer| match &redirect.issuer {
            Some(named) => *named != expected_issuer.issuer,
            None => expected_issuer.is_always_named,
        };
        match &redirect.outcome {
            Ok(_) if self.expected_issuer.as_ref().is_some_and(is_another) => Err(Error::new(
                ErrorKind::Refused,
                format!(
                    "the browser came back from another provider than {}",
                    wording.provider
                ),
                "check the URL that you are logging in to",
            )),
            Ok(code) => Ok(code),
            Err(error) if error == "access_denied" => Err(Error::new(
                ErrorKind::Cancelled,
                "cancelled: access was declined in the browser",
                format!("run `{}` again", wording.login),
            )),
            Err(error) => Err(wording.refused(match &redirect.description {
                Some(words) => format!("{error:.100} ({words:.300})"),
                None => format!("{error:.100}"),
            })),
        }
    }

    /// The request that exchanges the authorization `code` for tokens.
    pub(crate) fn redemption(&self, token_url: Url, code: &Secret) -> Request {
        let plain = [
            ("grant_type", "authorization_code"),
            ("redirect_uri", self.listener.uri()),
        ];
        (self.client).form(token_url, &plain, &[("code", code), self.pkce.verifier()])
    }
}
