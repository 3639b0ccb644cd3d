//! One `[[routes]]` table, from what was typed to what it means.

use std::path::PathBuf;
use std::str::FromStr;

use hallpass_core::cell::Cell;
use hallpass_core::google::{Impersonation, Options};
use hallpass_core::internal::lenient;
use hallpass_core::{Error, Result};
use serde::{Deserialize, Deserializer};
use url::Url;

use super::pattern::{Host, Pattern};
use super::{Origin, Route, Source};
use crate::download::{Download, Header, S3, Value};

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
    #[serde(default, deserialize_with = "switch")]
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
}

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

fn switch<'de, D: Deserializer<'de>>(reader: D) -> std::result::Result<Option<bool>, D::Error> {
    lenient::bool(reader).map(Some)
}

impl Entry {
    pub(super) fn into_route(mut self) -> Result<Route> {
        let source = self.take_source()?;
        if let Some(key) = self.left_over() {
            return Err(Error::invalid(
                format!("`{key}` means nothing for the source `{}`", self.source),
                "remove it",
            ));
        }
        let path = self.path.as_deref().map(normalize_path).transpose()?;
        let pattern = match (self.host, &source) {
            (Hosts::Some(host), _) => Pattern::Host { host, path },
            (Hosts::All, Source::None | Source::Download(Download::Netrc)) => Pattern::Any { path },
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
            origin: Origin::File,
        })
    }

    /// Takes out the keys that the source uses.
    fn take_source(&mut self) -> Result<Source> {
        Ok(match self.source.as_str() {
            "cell" => Source::Cell(Cell {
                exchange_url: self.exchange_url.take(),
                tenant: self.tenant.take(),
                audience: self.audience.take(),
            }),
            "google" => {
                let mut options = self.take_google();
                options.scopes = std::mem::take(&mut self.scopes);
                Source::Google(options)
            }
            "google-id-token" => Source::GoogleId {
                options: self.take_google(),
                audience: self.audience.take(),
            },
            "github" => Source::Download(Download::Github),
            "s3" => {
                let s3 = S3::new(self.region.take(), self.profile.take())?;
                Source::Download(Download::S3(s3))
            }
            "azure" => Source::Download(Download::Azure),
            "oci" => Source::Download(Download::Oci {
                anonymous: self.anonymous.take().unwrap_or_default(),
            }),
            "netrc" => Source::Download(Download::Netrc),
            "header" => Source::Download(Download::Header(self.take_header()?)),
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

    fn take_header(&mut self) -> Result<Header> {
        let lacks =
            |what| Error::invalid(format!("the source `header` needs {what}"), "correct it");
        let name = self.name.take().ok_or_else(|| lacks("a `name`"))?;
        let value = match (self.env.take(), self.file.take(), self.command.take()) {
            (Some(variable), None, None) => Value::Env(variable),
            (None, Some(path), None) => Value::File(path),
            (None, None, Some(words)) => Value::Command(words),
            _ => return Err(lacks("exactly one of `env`, `file` and `command`")),
        };
        Header::new(name, self.prefix.take().unwrap_or_default(), value)
    }

    fn left_over(&self) -> Option<&'static str> {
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
        ];
        keys.into_iter()
            .find_map(|(key, is_given)| is_given.then_some(key))
    }
}

/// Spells the prefix as a parsed URI spells its path.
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
