//! The `login_` keys of `[[exchange.developers]]`. The gate publishes them, so that
//! `bazel-credhelper login` knows which provider and OAuth client to use.

use hallpass_core::Result;
use hallpass_core::login::loopback_redirect;
use serde::Serialize;

use super::file::{Developers, Exchange};
use crate::config::require;
use crate::config::values::http_url;

/// An entry of `hallpass_logins` in the gate's discovery document.
#[derive(Serialize)]
pub(crate) struct LoginOffer {
    issuer: String,
    client_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scopes: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    redirect_uri: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prompt: Option<String>,
}

impl Exchange {
    /// One offer for each provider, taken from its first entry that has a `login_client_id`.
    pub(crate) fn login_offers(&self) -> Vec<LoginOffer> {
        let mut offers: Vec<LoginOffer> = Vec::new();
        for entry in &self.developers {
            if let Some(client_id) = &entry.login_client_id
                && offers.iter().all(|offer| offer.issuer != entry.issuer)
            {
                offers.push(LoginOffer {
                    issuer: entry.issuer.clone(),
                    client_id: client_id.clone(),
                    client_secret: entry.login_client_secret.clone(),
                    scopes: entry.login_scopes.clone(),
                    redirect_uri: entry.login_redirect_uri.clone(),
                    prompt: entry.login_prompt.clone(),
                });
            }
        }
        offers
    }

    /// The entry that says how to log in at `issuer`.
    pub(super) fn login_entry(&self, issuer: &str) -> Option<&Developers> {
        let mut entries = self.developers.iter();
        entries.find(|entry| entry.issuer == issuer && entry.login_client_id.is_some())
    }

    pub(super) fn validate_login<'a>(&'a self, entry: &'a Developers) -> Result<()> {
        let name = &entry.issuer;
        let Some(client) = &entry.login_client_id else {
            require!(
                entry.login_client_secret.is_none()
                    && entry.login_scopes.is_none()
                    && entry.login_redirect_uri.is_none()
                    && entry.login_prompt.is_none(),
                "the developers of {name} have `login_` keys but no `login_client_id`",
                "add it, or remove them"
            );
            return Ok(());
        };
        let siblings = || self.developers.iter().filter(|other| other.issuer == *name);
        require!(
            http_url(name).is_some(),
            "issuer {name} is not a URL, so nobody can log in there",
            "remove `login_client_id`"
        );
        require!(
            siblings().any(|other| other.expected_audience() == Some(client)),
            "a login at {name} can never match, since its token's audience is the client `{client}`",
            "remove `audience`, or set it to that"
        );
        require!(
            siblings()
                .filter_map(|other| other.login_client_id.as_ref())
                .all(|other| other == client),
            "the developers of {name} have two values of `login_client_id`",
            "keep one"
        );
        let keys = |entry: &'a Developers| {
            (
                &entry.login_client_secret,
                &entry.login_scopes,
                &entry.login_redirect_uri,
                &entry.login_prompt,
            )
        };
        let first = self.login_entry(name);
        require!(
            keys(entry) == (&None, &None, &None, &None) || Some(keys(entry)) == first.map(keys),
            "the developers of {name} have `login_` keys that differ",
            "keep them in the first entry that has `login_client_id`"
        );
        require!(
            (entry.login_scopes.iter()).all(|scopes| scopes.iter().any(|scope| scope == "openid")),
            "the `login_scopes` of {name} give no ID token",
            "add \"openid\""
        );
        require!(
            (entry.login_redirect_uri.iter()).all(|uri| loopback_redirect(uri).is_some()),
            "the `login_redirect_uri` of {name} doesn't lead to the developer's machine",
            "start it with http://127.0.0.1 or http://localhost"
        );
        Ok(())
    }
}
