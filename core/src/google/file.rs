//! Credential files, told apart by their `type`.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::federation::ExternalAccount;
use super::impersonation::{Impersonated, target_of};
use super::provider::Identity;
use super::provider::{FileUser, ServiceAccountKey};
use super::scopes::Scopes;
use super::{Impersonation, ServiceAccount, quota};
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

#[derive(Deserialize)]
struct Scoped {
    scopes: Option<List>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of scopes")]
enum List {
    Joined(String),
    Each(Vec<String>),
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Impersonating {
    #[serde(deserialize_with = "lenient::optional_parsed")]
    service_account_impersonation_url: Option<Url>,
    service_account_impersonation: Option<Lifetime>,
    delegates: Option<Vec<String>>,
    source_credentials: Option<Value>,
}

#[derive(Deserialize)]
struct Lifetime {
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    token_lifetime_seconds: Option<u64>,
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

    fn new(json: Value, origin: String) -> Result<Self> {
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

    pub(super) fn fields<T: DeserializeOwned>(&self) -> Result<T> {
        parse::json_value(&self.json, &self.origin)
    }

    /// The whole file in one spelling, for a cache key.
    pub(super) fn canonical(&self) -> String {
        self.json.to_string()
    }

    pub(super) fn identity(&self, cx: &Context) -> Result<Identity> {
        let mut identity = match self.kind() {
            "authorized_user" => Identity::new(FileUser::google(cx, self)?),
            "external_account_authorized_user" => Identity::new(FileUser::workforce(self)?),
            "service_account" => Identity::new(ServiceAccountKey::new(cx, self)?),
            EXTERNAL_ACCOUNT => {
                let how: Impersonating = self.fields()?;
                let target = how
                    .service_account_impersonation_url
                    .as_ref()
                    .and_then(target_of);
                let source = Identity::new(ExternalAccount::new(cx, self, target)?);
                match how.service_account_impersonation_url {
                    Some(_) => {
                        let quota_project =
                            quota::project(cx, self.common.quota_project_id.clone())?;
                        self.impersonated(
                            Identity {
                                quota_project,
                                ..source
                            },
                            &how,
                        )?
                    }
                    None => source,
                }
            }
            "impersonated_service_account" => {
                let mut how: Impersonating = self.fields()?;
                let nested = how
                    .source_credentials
                    .take()
                    .ok_or_else(|| self.lacks("source_credentials"))?;
                let nested = Self::new(nested, format!("`source_credentials` in {}", self.origin))?;
                self.impersonated(nested.identity(cx)?, &how)?
            }
            other => {
                return Err(Error::invalid(
                    format!(
                        "{} has the type `{other}`, which isn't supported",
                        self.origin
                    ),
                    "use authorized_user, service_account, external_account, impersonated_service_account or external_account_authorized_user",
                ));
            }
        };
        identity
            .quota_project
            .clone_from(&self.common.quota_project_id);
        if ["authorized_user", "impersonated_service_account"].contains(&self.kind()) {
            identity.default_scopes = match self.fields::<Scoped>()?.scopes {
                Some(List::Joined(list)) => Scopes::new([list]),
                Some(List::Each(list)) => Scopes::new(list),
                None => Scopes::default(),
            };
        }
        Ok(identity)
    }

    fn impersonated(&self, source: Identity, how: &Impersonating) -> Result<Identity> {
        const URL: &str = "service_account_impersonation_url";
        let url = how
            .service_account_impersonation_url
            .clone()
            .ok_or_else(|| self.lacks(URL))?;
        let target = target_of(&url).ok_or_else(|| {
            let cause = format!(
                "{}: `{URL}` doesn't end in `EMAIL:generateAccessToken`",
                self.origin
            );
            Error::invalid(cause, "create the file again")
        })?;
        let delegates = how
            .delegates
            .iter()
            .flatten()
            .map(|name| name.parse::<ServiceAccount>());
        let delegates = delegates.collect::<Result<_>>();
        let delegates =
            delegates.map_err(|error| error.during(format!("{}: `delegates`", self.origin)))?;
        let mut chain = Impersonation::new(target).delegates(delegates);
        if let Some(Lifetime {
            token_lifetime_seconds: Some(seconds),
        }) = how.service_account_impersonation
        {
            chain = chain.lifetime(Duration::from_secs(seconds));
        }
        Ok(Identity::new(Impersonated::at(url, source, chain)))
    }

    pub(super) fn lacks(&self, field: &str) -> Error {
        Error::invalid(
            format!("{}: missing field `{field}`", self.origin),
            "create the file again",
        )
    }
}
