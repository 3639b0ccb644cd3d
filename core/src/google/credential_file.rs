//! Reads Google's JSON credential files.

use std::fmt::Display;
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::internal::{lenient, parse, text};
use crate::{Context, Error, Result};

pub(super) const EXTERNAL_ACCOUNT: &str = "external_account";

/// A credential file. Its `type` has been read, and the fields for that type are read on demand.
pub(super) struct CredentialFile {
    json: Value,
    common: Common,
    pub(super) origin: String,
}

/// The fields that every type of file has.
#[derive(Deserialize)]
struct Common {
    #[serde(rename = "type", deserialize_with = "lenient::text")]
    kind: String,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    quota_project_id: Option<String>,
}

impl CredentialFile {
    pub(super) fn read(cx: &Context, path: &Path) -> Result<Self> {
        Self::parse(&text::read_file_or_pipe(cx, path)?, path)
    }

    pub(super) fn parse(text: &str, path: &Path) -> Result<Self> {
        Self::new(
            parse::json(text, path.display())?,
            path.display().to_string(),
        )
    }

    pub(super) fn new(json: Value, origin: String) -> Result<Self> {
        if json.get("installed").or(json.get("web")).is_some() {
            let cause = format!("{origin} is an OAuth client, not a credential");
            return Err(Error::invalid(
                cause,
                "pass it to `gcp-auth login --client-file`",
            ));
        }
        let common: Common = parse::json_value(&json, &origin)?;
        Self::check_universe(&json, &origin)?;
        Ok(Self {
            json,
            common,
            origin,
        })
    }

    /// Refuses a file for another universe, such as a sovereign cloud. We would send its tokens to
    /// googleapis.com.
    pub(super) fn check_universe(json: &Value, origin: impl Display) -> Result<()> {
        let value = &json["universe_domain"];
        let named = lenient::optional_text(value).unwrap_or_else(|_| Some(value.to_string()));
        match named.as_deref() {
            None | Some("googleapis.com") => Ok(()),
            Some(other) => Err(Error::invalid(
                format!("{origin} is for the universe `{other}`, which isn't supported"),
                "use credentials for googleapis.com",
            )),
        }
    }

    pub(super) fn kind(&self) -> &str {
        &self.common.kind
    }

    pub(super) fn quota_project(&self) -> Option<String> {
        self.common.quota_project_id.clone()
    }

    pub(super) fn fields<T: DeserializeOwned>(&self) -> Result<T> {
        parse::json_value(&self.json, &self.origin)
    }

    /// The file's JSON without its formatting, for a cache key.
    pub(super) fn canonical(&self) -> String {
        self.json.to_string()
    }

    /// The error for a required field that is missing.
    pub(super) fn lacks(&self, field: &str) -> Error {
        Error::invalid(
            format!("{}: missing field `{field}`", self.origin),
            "create the file again",
        )
    }
}
