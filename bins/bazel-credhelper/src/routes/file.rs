//! `.hallpass.toml`. An unknown or misplaced key is an error, since it may be a lost restriction.

use std::path::Path;

use hallpass_core::google::{Impersonation, Options};
use hallpass_core::internal::cell::Cell;
use hallpass_core::internal::{check_version, lenient, parse, text};
use hallpass_core::{Error, Result};
use serde::Deserialize;
use url::Url;

use super::pattern::{Host, Pattern};
use super::{Origin, Route, Source, Target};

pub(crate) const NAME: &str = ".hallpass.toml";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
    #[serde(default, deserialize_with = "lenient::bool")]
    built_in_routes: bool,
    #[serde(default)]
    routes: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    #[serde(deserialize_with = "lenient::parsed")]
    host: Host,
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
}

/// What a workspace's file says.
pub(crate) struct RouteFile {
    pub(crate) routes: Vec<Route>,
    /// Whether the built-in routes apply as well.
    pub(super) built_in_routes: bool,
}

impl RouteFile {
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self> {
        let file: File = parse::toml(text, path.display())?;
        check_version(file.version, path)?;
        let routes = file.routes.into_iter().enumerate().map(|(index, entry)| {
            entry
                .into_route()
                .map_err(|error| error.during(format!("{}: `routes[{index}]`", path.display())))
        });
        Ok(Self {
            routes: routes.collect::<Result<_>>()?,
            built_in_routes: file.built_in_routes,
        })
    }

    pub(super) fn load(path: &Path) -> Result<Option<Self>> {
        let Some(text) = text::read_if_present(path)? else {
            return Ok(None);
        };
        let file = Self::parse(&text, path)?;
        if file.routes.is_empty() && !file.built_in_routes {
            let next_step = "add `[[routes]]`, or delete it to get the built-in ones";
            return Err(Error::invalid(
                format!("{} has no routes", path.display()),
                next_step,
            ));
        }
        Ok(Some(file))
    }

    /// The route that `target` takes, of those that are written here.
    pub(crate) fn route_for(&self, target: &Target) -> Option<&Route> {
        let mut routes = self.routes.iter();
        routes.find(|route| route.pattern.matches(target))
    }
}

impl Entry {
    fn into_route(self) -> Result<Route> {
        let given = [
            ("exchange_url", self.exchange_url.is_some()),
            ("tenant", self.tenant.is_some()),
            ("audience", self.audience.is_some()),
            (
                "impersonate_service_account",
                self.impersonate_service_account.is_some(),
            ),
            ("scopes", !self.scopes.is_empty()),
        ];
        let mut options = Options::default();
        options.impersonate = self.impersonate_service_account;
        options.scopes = self.scopes;
        let Self {
            exchange_url,
            tenant,
            audience,
            ..
        } = self;
        let (source, keys): (_, &[&str]) = match self.source.as_str() {
            "cell" => (
                Source::Cell(Cell {
                    exchange_url,
                    tenant,
                    audience,
                }),
                &["exchange_url", "tenant", "audience"],
            ),
            "google" => (
                Source::Google(options),
                &["impersonate_service_account", "scopes"],
            ),
            "google-id-token" => (
                Source::GoogleId { options, audience },
                &["impersonate_service_account", "audience"],
            ),
            "none" => (Source::None, &[]),
            other => {
                let cause = format!("unknown source `{other}`");
                return Err(Error::invalid(
                    cause,
                    "use cell, google, google-id-token or none",
                ));
            }
        };
        if let Some((key, _)) = given
            .iter()
            .find(|(key, given)| *given && !keys.contains(key))
        {
            return Err(Error::invalid(
                format!("`{key}` means nothing for the source `{}`", self.source),
                "remove it",
            ));
        }
        let path = self.path.as_deref().map(normalize_path).transpose()?;
        Ok(Route {
            pattern: Pattern::Host {
                host: self.host,
                path,
            },
            source,
            origin: Origin::File,
        })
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
