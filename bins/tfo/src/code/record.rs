//! The backend settings that Terraform itself has stored, in a data folder or in a plan file.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::{Map, Value as Json};
use sha2::{Digest, Sha256};

use super::location::StateLocation;
use super::source;
use crate::hcl::Value;

/// Parts of the names of settings that say how to log in, and not which state to use.
const CREDENTIAL_WORDS: [&str; 9] = [
    "token",
    "password",
    "username",
    "credentials",
    "secret_key",
    "secret_id",
    "access_key",
    "private_key",
    "impersonate",
];

/// A backend's type and settings. It may hold credentials.
#[derive(Clone, Deserialize)]
pub(crate) struct Record {
    #[serde(rename = "type")]
    pub(crate) kind: String,
    pub(crate) config: Map<String, Json>,
}

impl Record {
    pub(crate) fn path(data_dir: &Path) -> PathBuf {
        data_dir.join("terraform.tfstate")
    }

    /// What `init` recorded in a data folder.
    pub(crate) fn read(data_dir: &Path) -> Option<Self> {
        #[derive(Deserialize)]
        struct File {
            backend: Record,
        }
        let path = Self::path(data_dir);
        serde_json::from_str::<File>(&source::read(&path, &path).ok()?)
            .ok()
            .map(|file| file.backend)
    }

    /// False for a gcs backend with no bucket. A failed `init` leaves such a record, and it can
    /// never have held a state.
    pub(crate) fn names_a_store(&self) -> bool {
        self.kind != "gcs"
            || self
                .config
                .get("bucket")
                .and_then(|bucket| bucket.as_str())
                .is_some_and(|bucket| !bucket.is_empty())
    }

    pub(crate) fn location(&self, workspace: &str, folder: &Path) -> StateLocation {
        let settings = Value::from_json(&Json::Object(self.config.clone()));
        StateLocation::new(&self.kind, &settings, workspace, folder)
    }

    /// A name for the state, which is equal for two records that lead to the same one. For a type
    /// of backend that `tfo` doesn't know, that means equal settings, apart from credentials.
    pub(crate) fn state(&self, workspace: &str, folder: &Path) -> String {
        match self.location(workspace, folder) {
            location if location.is_known() => location.to_string(),
            _ => {
                let text = format!("{workspace} {}", Json::Object(self.identifying_settings()));
                let hash = hex::encode(&Sha256::digest(text)[..16]);
                format!("{} settings {hash}", self.kind)
            }
        }
    }

    /// The settings that may identify the state, without credentials, in a form that can be
    /// compared.
    pub(super) fn identifying_settings(&self) -> Map<String, Json> {
        comparable_members(&self.config)
    }
}

fn comparable_members(members: &Map<String, Json>) -> Map<String, Json> {
    let is_credential = |key: &str| CREDENTIAL_WORDS.iter().any(|word| key.contains(word));
    let kept = members
        .iter()
        .filter(|(key, value)| !value.is_null() && !is_credential(key));
    kept.map(|(key, value)| (key.clone(), comparable(value)))
        .collect()
}

/// Normalizes a setting for comparison. Scalars become strings, since `-backend-config` gives every
/// value as text. A URL loses its user name and password.
fn comparable(value: &Json) -> Json {
    match value {
        Json::Object(members) => comparable_members(members).into(),
        Json::Array(items) => items.iter().map(comparable).collect(),
        Json::String(text) => match (text.split_once("://"), text.rsplit_once('@')) {
            (Some((scheme, _)), Some((_, rest))) => format!("{scheme}://{rest}").into(),
            _ => value.clone(),
        },
        other => other.to_string().into(),
    }
}
