//! The user's `config.toml`.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::account::Impersonation;
use super::flow::Flow;
use crate::internal::{lenient, parse, text};
use crate::{Context, Result, home};

/// The settings. An unknown key causes only a warning, so that one file works with several
/// releases.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Settings {
    #[serde(deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
    #[serde(deserialize_with = "lenient::optional_text")]
    pub(crate) client_id: Option<String>,
    #[serde(deserialize_with = "lenient::optional_secret")]
    pub(crate) client_secret: Option<crate::Secret>,
    pub(crate) default_scopes: Vec<String>,
    #[serde(deserialize_with = "lenient::optional_parsed")]
    pub(crate) impersonate_service_account: Option<Impersonation>,
    #[serde(deserialize_with = "lenient::optional_text")]
    pub(crate) project: Option<String>,
    pub(crate) flow_order: Option<Vec<Flow>>,
    #[serde(deserialize_with = "lenient::optional_text")]
    pub(crate) id_token_command: Option<String>,
    #[serde(flatten)]
    unknown: BTreeMap<String, IgnoredAny>,
}

impl Settings {
    pub(crate) fn load(cx: &Context) -> Result<Self> {
        let Some(path) = home::config(cx).map(|folder| folder.join("config.toml")) else {
            return Ok(Self::default());
        };
        let Some(text) = text::read_if_present(&path)? else {
            return Ok(Self::default());
        };
        let settings: Self = parse::toml(&text, path.display())?;
        parse::check_version(settings.version, &path)?;
        for key in settings.unknown.keys() {
            cx.warn_once(format!(
                "{}: `{key}` is not a setting, and is ignored; check its spelling",
                path.display()
            ));
        }
        Ok(settings)
    }
}
