//! The OAuth client that a browser login is made with.
//!
//! gcloud's client is never used. Revoking a token affects every client in the same project, so our
//! logout would end the user's gcloud login.

use std::path::Path;

use serde::Deserialize;

use crate::google::login_record::Record;
use crate::google::settings::Settings;
use crate::internal::{lenient, parse, text};
use crate::{Context, Error, Result, Secret};

/// An OAuth client of the type "Desktop app".
#[derive(Clone, Debug)]
pub struct OAuthClient {
    pub(super) id: String,
    pub(super) secret: Option<Secret>,
}

#[derive(Deserialize)]
struct Downloaded {
    installed: Option<Installed>,
}

#[derive(Deserialize)]
struct Installed {
    #[serde(deserialize_with = "lenient::text")]
    client_id: String,
    #[serde(default, deserialize_with = "lenient::optional_secret")]
    client_secret: Option<Secret>,
}

impl OAuthClient {
    /// A client by its id. Google wants a Desktop client's secret even with PKCE.
    pub fn new(id: impl Into<String>, secret: Option<Secret>) -> Self {
        Self {
            id: id.into(),
            secret,
        }
    }

    /// The client in the `{"installed": ...}` file that Google's console downloads.
    pub fn from_file(path: &Path) -> Result<Self> {
        let file: Downloaded = parse::json(&text::read(path)?, path.display())?;
        let client = file.installed.ok_or_else(|| {
            let cause = format!("{} has no `installed` client", path.display());
            Error::invalid(
                cause,
                "download an OAuth client of the type \"Desktop app\"",
            )
        })?;
        Ok(Self::new(client.client_id, client.client_secret))
    }

    /// The client in the settings, else that of the stored login, else the one given at build
    /// time in `HALLPASS_CLIENT_ID` and `HALLPASS_CLIENT_SECRET`.
    pub fn configured(cx: &Context) -> Result<Option<Self>> {
        let settings = Settings::load(cx)?;
        let from_settings = settings
            .client_id
            .map(|id| Self::new(id, settings.client_secret));
        let from_login = || {
            let user = Record::load(cx).ok()?.user?;
            Some(Self::new(user.client_id, user.client_secret))
        };
        let built_in = || {
            let id = option_env!("HALLPASS_CLIENT_ID").filter(|id| !id.is_empty())?;
            Some(Self::new(
                id,
                option_env!("HALLPASS_CLIENT_SECRET").map(Secret::new),
            ))
        };
        Ok(from_settings.or_else(from_login).or_else(built_in))
    }
}
