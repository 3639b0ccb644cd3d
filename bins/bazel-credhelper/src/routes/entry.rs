//! Checks one `[[routes]]` table of `.hallpass.toml`, and turns it into a route.

use std::path::PathBuf;
use std::str::FromStr;

use hallpass_core::cell::Cell;
use hallpass_core::google::{Impersonation, Options};
use hallpass_core::internal::lenient;
use hallpass_core::{Error, Result, aws, refuse_pasted};
use http::HeaderName;
use serde::{Deserialize, Deserializer};
use url::Url;

use super::pattern::{Host, Pattern};
use super::route::Route;
use super::source::{CellRoute, HeaderRoute, HeaderValue, S3Route, Source};

const SOURCES: &str =
    "cell, google, google-id-token, github, s3, azure, oci, netrc, header or none";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Entry {
    #[serde(deserialize_with = "lenient::parsed")]
    host: Hosts,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    path: Option<String>,
    #[serde(deserialize_with = "lenient::text")]
    source: String,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    exchange_url: Option<Url>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    tenant: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    audience: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    impersonate_service_account: Option<Impersonation>,
    #[serde(default)]
    scopes: Vec<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    region: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    profile: Option<String>,
    #[serde(default, deserialize_with = "optional_bool")]
    anonymous: Option<bool>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    name: Option<String>,
    /// Not trimmed, since it usually ends in a space.
    prefix: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    env: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_parsed")]
    file: Option<PathBuf>,
    command: Option<Vec<String>>,
    /// An empty string means that no quota project is sent. If the key is missing, the quota
    /// project of the Google login is used.
    quota_project: Option<String>,
    #[serde(default, deserialize_with = "optional_bool")]
    bearer: Option<bool>,
}

/// The value of `host`.
enum Hosts {
    All,
    Some(Host),
}

impl FromStr for Hosts {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        match text {
            "*" => Ok(Self::All),
            _ => text.parse().map(Self::Some),
        }
    }
}

fn optional_bool<'de, D: Deserializer<'de>>(
    reader: D,
) -> std::result::Result<Option<bool>, D::Error> {
    lenient::bool(reader).map(Some)
}

impl Entry {
    pub(super) fn into_route(mut self) -> Result<Route> {
        let source = self.take_source()?;
        if let Some(key) = self.unused_key() {
            return Err(Error::invalid(
                format!("`{key}` means nothing for the source `{}`", self.source),
                "remove it",
            ));
        }
        let path = self.path.as_deref().map(normalize_path).transpose()?;
        let pattern = match (self.host, &source) {
            (Hosts::Some(host), _) => Pattern::Host { host, path },
            (Hosts::All, Source::None | Source::Netrc { .. }) => Pattern::Any { path },
            (Hosts::All, _) => {
                return Err(Error::invalid(
                    format!(
                        "`host = \"*\"` would give the `{}` credential to any server",
                        self.source
                    ),
                    "name the host, or use the source `none` or `netrc`",
                ));
            }
        };
        Ok(Route {
            pattern,
            source,
            is_user_defined: true,
        })
    }

    /// Builds the source, and removes the keys that it uses from `self`.
    fn take_source(&mut self) -> Result<Source> {
        Ok(match self.source.as_str() {
            "cell" => Source::Cell(CellRoute {
                cell: Cell {
                    exchange_url: self.exchange_url.take(),
                    tenant: self.tenant.take(),
                    audience: self.audience.take(),
                },
                anonymous: self.anonymous.take().unwrap_or_default(),
            }),
            "google" => {
                let mut options = self.take_google();
                options.scopes = std::mem::take(&mut self.scopes);
                Source::Google {
                    options,
                    quota_project: self.take_quota_project()?,
                }
            }
            "google-id-token" => Source::GoogleId {
                options: self.take_google(),
                audience: self.audience.take(),
            },
            "github" => Source::Github,
            "s3" => {
                self.region.as_deref().map(aws::check_region).transpose()?;
                Source::S3(S3Route {
                    region: self.region.take(),
                    profile: self.profile.take(),
                })
            }
            "azure" => Source::Azure,
            "oci" => Source::Oci {
                anonymous: self.anonymous.take().unwrap_or_default(),
            },
            "netrc" => Source::Netrc {
                bearer: self.bearer.take().unwrap_or_default(),
            },
            "header" => Source::Header(self.take_header()?),
            "none" => Source::None,
            other => {
                let cause = format!("unknown source `{other}`");
                return Err(Error::invalid(cause, format!("use {SOURCES}")));
            }
        })
    }

    fn take_google(&mut self) -> Options {
        let mut options = Options::default();
        options.impersonate = self.impersonate_service_account.take();
        options
    }

    fn take_quota_project(&mut self) -> Result<Option<String>> {
        match self.quota_project.take().as_deref().map(str::trim) {
            Some(id) if !id.bytes().all(|byte| byte.is_ascii_graphic()) => Err(Error::invalid(
                "`quota_project` is not a project's id",
                r#"give an id, or "" to send none"#,
            )),
            id => Ok(id.map(str::to_owned)),
        }
    }

    fn take_header(&mut self) -> Result<HeaderRoute> {
        let wrong = |problem: &str| Error::invalid(problem, "correct it");
        let name = self.name.take();
        let name = name.ok_or_else(|| wrong("the source `header` needs a `name`"))?;
        let prefix = self.prefix.take().unwrap_or_default();
        let value = match (self.env.take(), self.file.take(), self.command.take()) {
            (Some(variable), None, None) => HeaderValue::Env(variable),
            (None, Some(path), None) => {
                refuse_pasted(&path.to_string_lossy(), "`file`")?;
                HeaderValue::File(path)
            }
            (None, None, Some(words)) => HeaderValue::Command(words),
            _ => {
                return Err(wrong(
                    "the source `header` needs exactly one of `env`, `file` and `command`",
                ));
            }
        };
        let is_variable = |name: &str| name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let is_printable = prefix.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        Err(wrong(match &value {
            _ if HeaderName::try_from(&name).is_err() => "`name` is not a header's name",
            _ if !is_printable => "`prefix` is not one line of ASCII",
            HeaderValue::Env(name) if !is_variable(name) => "`env` is not a variable's name",
            HeaderValue::Command(words) if words.first().is_none_or(String::is_empty) => {
                "`command` names no program"
            }
            _ => {
                return Ok(HeaderRoute {
                    name,
                    prefix,
                    value,
                });
            }
        }))
    }

    /// A key that is still set after `take_source`, which means that it doesn't apply to this
    /// source.
    fn unused_key(&self) -> Option<&'static str> {
        let keys = [
            ("exchange_url", self.exchange_url.is_some()),
            ("tenant", self.tenant.is_some()),
            ("audience", self.audience.is_some()),
            (
                "impersonate_service_account",
                self.impersonate_service_account.is_some(),
            ),
            ("scopes", !self.scopes.is_empty()),
            ("region", self.region.is_some()),
            ("profile", self.profile.is_some()),
            ("anonymous", self.anonymous.is_some()),
            ("name", self.name.is_some()),
            ("prefix", self.prefix.is_some()),
            ("env", self.env.is_some()),
            ("file", self.file.is_some()),
            ("command", self.command.is_some()),
            ("quota_project", self.quota_project.is_some()),
            ("bearer", self.bearer.is_some()),
        ];
        keys.into_iter()
            .find_map(|(key, is_given)| is_given.then_some(key))
    }
}

/// Normalizes a `path` prefix in the same way as a URI's path, so that the two can be compared.
fn normalize_path(path: &str) -> Result<String> {
    let plain = path.starts_with('/') && !path.contains(['?', '#', '*']);
    let url = Url::parse(&format!("https://host{path}"))
        .ok()
        .filter(|_| plain);
    url.map(|url| url.path().to_owned()).ok_or_else(|| {
        Error::invalid(
            "`path` is not a plain prefix",
            "start it with / and leave out wildcards",
        )
    })
}
