//! `login.json`, which stores the user's login and the choices made with it. It is a single file,
//! so a crash can't leave half a login.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;

use super::account::Impersonation;
use super::flow::Flow;
use super::options::Options;
use crate::internal::lock::Lock;
use crate::internal::{check_version, files, lenient, parse, text};
use crate::login::{Entry, RefreshToken, Storage};
use crate::{Context, Error, Result, Secret, home, vars};

/// The command that errors tell the user to run.
pub(super) const LOGIN: &str = "gcp-auth login";

/// The contents of `login.json`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    pub(super) flow: Option<Flow>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    pub(super) impersonate: Option<Impersonation>,
    /// The default scopes of later tokens.
    pub(super) scopes: Vec<String>,
    pub(super) user: Option<User>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

/// A login that was made in the browser.
#[derive(Clone, Deserialize)]
pub(super) struct User {
    /// A random id. It names the keychain entry, and is part of the cache key of this login's
    /// tokens.
    pub(super) id: String,
    pub(super) email: Option<String>,
    pub(super) client_id: String,
    pub(super) client_secret: Option<Secret>,
    pub(super) granted_scopes: Vec<String>,
    #[serde(default)]
    pub(super) refresh_token: RefreshToken,
}

impl Record {
    fn path(cx: &Context) -> Result<PathBuf> {
        home::config(cx)
            .map(|folder| folder.join("login.json"))
            .ok_or_else(|| {
                Error::invalid(
                    "there is no folder to keep a login in",
                    format!("set {}", vars::HALLPASS_HOME),
                )
            })
    }

    pub(super) fn exists(cx: &Context) -> bool {
        Self::path(cx).is_ok_and(|path| path.exists())
    }

    /// Reads the file, or returns an empty record if there is none. A damaged file is an error,
    /// since ignoring it would silently switch to another identity.
    pub(super) fn load(cx: &Context) -> Result<Self> {
        let Ok(path) = Self::path(cx) else {
            return Ok(Self::default());
        };
        let Some(text) = text::read_if_present(&path)? else {
            return Ok(Self::default());
        };
        let damaged =
            |error: Error| error.with_next_step("run `gcp-auth logout`, then log in again");
        let Versioned { version } = parse::json(&text, path.display()).map_err(damaged)?;
        check_version(Some(version), &path)?;
        parse::json(&text, path.display()).map_err(damaged)
    }

    pub(super) fn lock(cx: &Context) -> Result<Lock> {
        let path = Self::path(cx)?;
        path.parent().map_or(Ok(()), files::create_folder)?;
        Lock::acquire(cx, &path.with_extension("lock"))
    }

    pub(super) fn save(&self, cx: &Context, held: &Lock) -> Result<()> {
        let user = self.user.as_ref().map(|user| {
            json!({
                "id": user.id,
                "email": user.email,
                "client_id": user.client_id,
                "client_secret": user.client_secret.as_ref().map(Secret::expose),
                "granted_scopes": user.granted_scopes,
                "refresh_token": user.refresh_token.expose(),
            })
        });
        let record = json!({
            "version": 1,
            "flow": self.flow,
            "impersonate": self.impersonate.as_ref().map(ToString::to_string),
            "scopes": self.scopes,
            "user": user,
        });
        files::write(held, &Self::path(cx)?, format!("{record:#}\n").as_bytes())
    }

    pub(super) fn remove(cx: &Context, _held: &Lock) -> Result<bool> {
        let path = Self::path(cx)?;
        files::remove(&path.with_extension("json.tmp"))?;
        files::remove(&path)
    }

    /// Replaces the stored flow, impersonation and scopes with those in `options`.
    pub(super) fn remembering(self, options: &Options) -> Self {
        Self {
            flow: options.flow,
            impersonate: options.impersonate.clone(),
            scopes: options.scopes.clone(),
            user: self.user,
        }
    }

    pub(super) fn storage(&self) -> Option<Storage> {
        self.user.as_ref().map(|user| user.refresh_token.storage())
    }
}

/// Where the keychain stores the refresh token of the login with this `id`.
pub(super) fn entry(id: &str) -> Entry<'_> {
    Entry { id, login: LOGIN }
}

impl User {
    pub(super) fn refresh_token(&self, cx: &Context) -> Result<Secret> {
        self.refresh_token.read(cx, &entry(&self.id))
    }

    /// Removes the refresh token from the keychain.
    pub(super) fn forget(&self, cx: &Context) -> Result<()> {
        self.refresh_token.forget(cx, &entry(&self.id))
    }
}
