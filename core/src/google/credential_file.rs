//! Credential files, told apart by their `type`.

use std::fmt::Display;
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::internal::{lenient, parse, text};
use crate::{Context, Error, Result};

pub(super) const EXTERNAL_ACCOUNT: &str = "external_account";

/// A credential file whose type is known and whose other fields are yet to be read.
pub(super) struct CredentialFile {
    json: Value,
    common: Common,
    pub(super) origin: String,
}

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

    /// Refuses a file whose tokens aren't for googleapis.com, where we would send them.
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

    /// The whole file in one spelling, for a cache key.
    pub(super) fn canonical(&self) -> String {
        self.json.to_string()
    }

    pub(super) fn lacks(&self, field: &str) -> Error {
        Error::invalid(
            format!("{}: missing field `{field}`", self.origin),
            "create the file again",
        )
    }
}
