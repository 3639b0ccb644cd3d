//! `cells/HASH.json`, which stores the login for one gate. It is a single file, so that a crash
//! can't leave half a login.

use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;
use url::Url;

use crate::cache::Key;
use crate::cell::Gate;
use crate::internal::lock::Lock;
use crate::internal::{check_version, files, lenient, parse, text};
use crate::login::{Client, RefreshToken};
use crate::{Context, Error, Result, Secret, home, vars};

/// The contents of a login's file.
#[derive(Deserialize)]
pub(super) struct Record {
    /// A random id. It names the keychain entry, and is part of the cache key of this login's
    /// tokens.
    pub(super) id: String,
    #[serde(deserialize_with = "lenient::parsed")]
    pub(super) exchange_url: Url,
    pub(super) issuer: String,
    pub(super) client_id: String,
    pub(super) client_secret: Option<Secret>,
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(super) uses_basic_auth: bool,
    /// The values of `scope` to try when renewing the login, best first. If all are refused, the
    /// request is sent without `scope`.
    #[serde(default)]
    pub(super) renewal_scopes: Vec<String>,
    /// The login's first ID token, kept until a renewal has given another.
    pub(super) first_id_token: Option<Secret>,
    #[serde(deserialize_with = "lenient::parsed")]
    pub(super) token_url: Url,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    pub(super) revocation_url: Option<Url>,
    /// The `sub` of whoever logged in.
    pub(super) subject: String,
    pub(super) refresh_token: RefreshToken,
}

impl Record {
    pub(super) fn client(&self) -> Client {
        Client {
            id: self.client_id.clone(),
            secret: self.client_secret.clone(),
            uses_basic_auth: self.uses_basic_auth,
        }
    }
}

#[derive(Deserialize)]
struct Versioned {
    #[serde(deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
}

/// The file of one gate's login.
pub(super) struct LoginFile(PathBuf);

fn folder(cx: &Context) -> Result<PathBuf> {
    let folder = home::config(cx).map(|folder| folder.join("cells"));
    folder.ok_or_else(|| {
        Error::invalid(
            "there is no folder to keep a login in",
            format!("set {}", vars::HALLPASS_HOME),
        )
    })
}

impl LoginFile {
    pub(super) fn of(cx: &Context, gate: &Gate) -> Result<Self> {
        let name = Key::default().with("gate", gate.to_string()).to_hex();
        Ok(Self(folder(cx)?.join(format!("{name}.json"))))
    }

    /// Every login's file.
    pub(super) fn all(cx: &Context) -> Vec<Self> {
        let listing = folder(cx).ok().and_then(|folder| folder.read_dir().ok());
        let paths = listing
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let mut paths: Vec<_> = paths
            .filter(|path| {
                path.extension()
                    .is_some_and(|extension| extension == "json")
            })
            .collect();
        paths.sort();
        paths.into_iter().map(Self).collect()
    }

    pub(super) fn exists(&self) -> bool {
        self.0.exists()
    }

    /// Reads the login. A damaged file is an error, because ignoring it would silently switch to
    /// another identity.
    pub(super) fn load(&self) -> Result<Option<Record>> {
        let Some(text) = text::read_if_present(&self.0)? else {
            return Ok(None);
        };
        let damaged =
            |error: Error| error.with_next_step("run `bazel-credhelper logout`, then log in again");
        let Versioned { version } = parse::json(&text, self.0.display()).map_err(damaged)?;
        check_version(version, &self.0)?;
        parse::json(&text, self.0.display()).map_err(damaged)
    }

    pub(super) fn lock(&self, cx: &Context) -> Result<Lock> {
        self.0.parent().map_or(Ok(()), files::create_folder)?;
        Lock::acquire(cx, &self.0.with_extension("lock"))
    }

    pub(super) fn save(&self, held: &Lock, record: &Record) -> Result<()> {
        let record = json!({
            "version": 1,
            "id": record.id,
            "exchange_url": record.exchange_url.as_str(),
            "issuer": record.issuer,
            "client_id": record.client_id,
            "client_secret": record.client_secret.as_ref().map(Secret::expose),
            "uses_basic_auth": record.uses_basic_auth,
            "renewal_scopes": record.renewal_scopes,
            "first_id_token": record.first_id_token.as_ref().map(Secret::expose),
            "token_url": record.token_url.as_str(),
            "revocation_url": record.revocation_url.as_ref().map(Url::as_str),
            "subject": record.subject,
            "refresh_token": record.refresh_token.expose(),
        });
        files::write(held, &self.0, format!("{record:#}\n").as_bytes())
    }

    pub(super) fn remove(&self, _held: &Lock) -> Result<()> {
        files::remove(&self.0.with_extension("json.tmp"))?;
        files::remove(&self.0).map(drop)
    }
}
