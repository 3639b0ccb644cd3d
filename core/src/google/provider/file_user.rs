//! A login in a credential file: `authorized_user` or `external_account_authorized_user`.
//!
//! That file belongs to another tool, so it is never rewritten. When Google rotates its refresh
//! token, the new one is stored in Hallpass's folder, under a hash of the original.

use std::path::Path;

use serde::Deserialize;
use url::Url;

use super::refresh::{Grant, Refreshing};
use crate::cache::Key;
use crate::google::credential_file::CredentialFile;
use crate::google::endpoints;
use crate::google::oauth::Issued;
use crate::google::scopes::Scopes;
use crate::internal::lock::Lock;
use crate::internal::{check_version, files, lenient, parse, text};
use crate::{Context, ErrorKind, Result, Secret, home};

pub(super) struct FileUser {
    grant: Grant,
    refresh_token: Secret,
    /// Google's proof that the user has reauthenticated recently.
    rapt: Option<Secret>,
}

#[derive(Deserialize)]
struct Fields {
    #[serde(deserialize_with = "lenient::text")]
    client_id: String,
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    client_secret: Option<Secret>,
    #[serde(deserialize_with = "lenient::secret")]
    refresh_token: Secret,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    token_uri: Option<Url>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    token_url: Option<Url>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    account: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    rapt_token: Option<Secret>,
}

/// The file that stores a rotated refresh token.
#[derive(Deserialize)]
struct Replacement {
    version: u64,
    refresh_token: Secret,
}

impl FileUser {
    pub(super) fn google(cx: &Context, file: &CredentialFile) -> Result<Self> {
        let fields: Fields = file.fields()?;
        let token_url = endpoints::token(cx, fields.token_uri.clone())?;
        Ok(Self::new(fields, token_url, false))
    }

    pub(super) fn workforce(file: &CredentialFile) -> Result<Self> {
        let fields: Fields = file.fields()?;
        let token_url = fields
            .token_url
            .clone()
            .ok_or_else(|| file.lacks("token_url"))?;
        Ok(Self::new(fields, token_url, true))
    }

    fn new(fields: Fields, token_url: Url, workforce: bool) -> Self {
        let grant = Grant {
            token_url,
            client_id: fields.client_id,
            client_secret: fields.client_secret,
            workforce,
            email: fields.account,
            login: "gcloud auth application-default login",
        };
        Self {
            grant,
            refresh_token: fields.refresh_token,
            rapt: fields.rapt_token,
        }
    }

    fn current_token(&self, replacement: &Path) -> Result<Secret> {
        let Some(text) = text::read_if_present(replacement)? else {
            return Ok(self.refresh_token.clone());
        };
        let stored: Replacement = parse::json(&text, replacement.display())
            .map_err(|error| error.with_next_step("delete it, and log in again if need be"))?;
        check_version(Some(stored.version), replacement)?;
        Ok(stored.refresh_token)
    }
}

impl Refreshing for FileUser {
    fn grant(&self) -> &Grant {
        &self.grant
    }

    fn login_key(&self) -> Key {
        Key::default().with("refresh_token", self.refresh_token.expose())
    }

    fn refresh(&self, cx: &Context, scopes: &Scopes) -> Result<Issued> {
        let Some(folder) = home::config(cx).map(|home| home.join("rotated")) else {
            return self
                .grant
                .redeem(cx, &self.refresh_token, self.rapt.as_ref(), scopes);
        };
        let path = folder.join(format!("{}.json", self.login_key().to_hex()));
        // Without a lock, concurrent refreshes for different scopes would use the same single-use
        // token.
        let lock = files::create_folder(&folder)
            .and_then(|()| Lock::acquire(cx, &path.with_extension("lock")));
        let lock = match lock {
            Err(error) if error.kind() != ErrorKind::Io => return Err(error),
            other => other,
        };
        let current = self.current_token(&path)?;
        let issued = self
            .grant
            .redeem(cx, &current, self.rapt.as_ref(), scopes)?;
        if let Some(new) = issued
            .refresh_token()
            .filter(|new| new.expose() != current.expose())
        {
            let stored = serde_json::json!({"version": 1, "refresh_token": new.expose()});
            if let Err(error) =
                lock.and_then(|lock| files::write(&lock, &path, stored.to_string().as_bytes()))
            {
                cx.warn(error.during("the login's new refresh token can't be kept"));
            }
        }
        Ok(issued)
    }
}
