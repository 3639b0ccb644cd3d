//! The browser login: an authorization code with PKCE.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use sha2::{Digest, Sha256};
use url::Url;

use super::OAuthClient;
use super::record::{Record, User};
use super::redirect::Listener;
use crate::google::oauth::{self, Issued};
use crate::google::scopes::{CLOUD_PLATFORM, Scopes};
use crate::google::{Claims, Credentials, Flow, Options, endpoints};
use crate::internal::http::Request;
use crate::internal::random;
use crate::settings::Settings;
use crate::{Context, Error, ErrorKind, Result, Secret, program, vars};

const AGAIN: &str = "run `gcp-auth login` again";

/// A browser login that is under way. Show [`url`](Self::url), then [`finish`](Self::finish).
pub struct BrowserLogin {
    cx: Context,
    options: Options,
    client: OAuthClient,
    scopes: Scopes,
    verifier: Secret,
    listener: Listener,
    url: Url,
}

impl BrowserLogin {
    /// Starts listening on loopback. The flow and impersonation in `options` will be remembered.
    pub fn start(cx: &Context, client: OAuthClient, options: &Options) -> Result<Self> {
        // Better to learn now than after the consent page that the login can't be kept.
        drop(Record::lock(cx)?);
        let settings = Settings::load(cx)?;
        // Later tokens ask for the default scopes, so the grant must cover those too.
        let mut wanted = [options.scopes.clone(), settings.default_scopes].concat();
        let impersonating =
            options.impersonate.is_some() || settings.impersonate_service_account.is_some();
        if wanted.is_empty() || impersonating {
            wanted.push(CLOUD_PLATFORM.to_owned());
        }
        // These say who logged in, and give the ID token that a cell takes.
        wanted.push("openid email profile".to_owned());
        let scopes = Scopes::new(wanted);

        let (state, verifier) = (random::secret()?, random::secret()?);
        let listener = Listener::bind(state.clone())?;
        let mut url = endpoints::authorize(cx)?;
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &client.id),
            ("redirect_uri", &listener.uri()),
            ("scope", &scopes.to_vec().join(" ")),
            ("state", state.expose()),
            (
                "code_challenge",
                &BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(verifier.expose())),
            ),
            ("code_challenge_method", "S256"),
            ("access_type", "offline"),
            ("prompt", "consent"),
        ]);
        Ok(Self {
            cx: cx.clone(),
            options: options.clone(),
            client,
            scopes,
            verifier,
            listener,
            url,
        })
    }

    /// The page that the user must open.
    pub fn url(&self) -> &str {
        self.url.as_str()
    }

    /// Opens that page with `$BROWSER`, else the desktop's opener. Says whether one started.
    pub fn open_browser(&self) -> bool {
        let chosen = self.cx.var(vars::BROWSER).unwrap_or_default();
        let desktop = if cfg!(target_os = "macos") {
            "open"
        } else {
            "xdg-open"
        };
        // By convention the variable is a list, and `%s` stands for the URL.
        let lines = [chosen.as_str()]
            .into_iter()
            .chain(chosen.split(':'))
            .chain([desktop]);
        lines
            .filter_map(|line| program::split(line, vars::BROWSER).ok())
            .any(|mut words| {
                if !words.iter().any(|word| word.contains("%s")) {
                    words.push("%s".to_owned());
                }
                let words: Vec<_> = words
                    .iter()
                    .map(|word| word.replace("%s", self.url()))
                    .collect();
                let mut command = program::command(&self.cx, &words);
                let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
                child
                    .map(|mut child| std::thread::spawn(move || child.wait()))
                    .is_ok()
            })
    }

    /// Also takes, as a line of `input`, the address that a browser on another machine ended at.
    pub fn accept_pasted(&self, input: impl Read + Send + 'static) {
        self.listener.accept_pasted(input);
    }

    /// Waits up to `limit` for the browser, then stores the login in place of any earlier one.
    pub fn finish(self, limit: Duration) -> Result<Credentials> {
        let arrival = self.listener.wait(self.cx.budget(limit)).ok_or_else(|| {
            let cause = format!(
                "browser timed out: no answer came within {} s",
                limit.as_secs()
            );
            Error::new(
                ErrorKind::BrowserTimedOut,
                cause,
                format!("{AGAIN}, with --no-browser on a remote machine"),
            )
        })?;
        let stored = match &arrival.outcome {
            Ok(code) => self.redeem(code).and_then(|issued| self.store(&issued)),
            Err(error) if error == "access_denied" => Err(Error::new(
                ErrorKind::Cancelled,
                "cancelled: access was declined in the browser",
                AGAIN,
            )),
            Err(error) => Err(Error::new(
                ErrorKind::Refused,
                format!(
                    "Google refused the login: {}",
                    error.chars().take(100).collect::<String>()
                ),
                "check the OAuth client and the scopes",
            )),
        };
        match &stored {
            Ok(Some(email)) => arrival.land(
                "You are logged in",
                &format!("Hallpass now acts as {email}. You can close this tab."),
            ),
            Ok(None) => arrival.land("You are logged in", "You can close this tab."),
            Err(error) => arrival.land("The login didn't finish", &error.to_string()),
        }
        stored?;
        Credentials::resolve(
            &self.cx,
            &Options {
                flow: Some(Flow::Interactive),
                ..Options::default()
            },
        )
    }

    fn redeem(&self, code: &Secret) -> Result<Issued> {
        let redirect = self.listener.uri();
        let plain = [
            ("grant_type", "authorization_code"),
            ("client_id", &self.client.id),
            ("redirect_uri", &redirect),
        ];
        let mut secret = vec![("code", code), ("code_verifier", &self.verifier)];
        secret.extend(
            self.client
                .secret
                .as_ref()
                .map(|value| ("client_secret", value)),
        );
        let request = Request::form(endpoints::token(&self.cx, None)?, &plain, &secret);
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
        let mut user = User {
            id: random::secret()?.expose().to_owned(),
            email: email.clone(),
            client_id: self.client.id.clone(),
            client_secret: self.client.secret.clone(),
            // The consent page lets people untick scopes.
            granted_scopes: issued.scopes().as_ref().unwrap_or(&self.scopes).to_vec(),
            refresh_token: None,
        };
        user.keep(cx, refresh_token);

        let lock = Record::lock(cx)?;
        let earlier = Record::load(cx).ok().and_then(|record| record.user);
        let mut record = Record {
            user: Some(user),
            ..Record::default()
        }
        .remembering(&self.options);
        if record.impersonate.is_none() {
            // The scopes went into the grant, and a token has the whole grant by default.
            record.scopes.clear();
        }
        record.save(cx, &lock)?;
        // It isn't revoked: that would end this login too, when both are of one user and client.
        let _ = earlier.map(|user| user.forget(cx));
        Ok(email)
    }
}
