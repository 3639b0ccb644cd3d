//! Reads `.hallpass.toml`. An unknown or misplaced key is an error, because ignoring it could
//! drop a restriction that the user meant.

use std::path::Path;

use hallpass_core::internal::{check_version, lenient, parse, text};
use hallpass_core::{Error, Result};
use serde::Deserialize;

use super::entry::Entry;
use super::route::Route;
use super::source::Source;
use crate::target::Target;

pub(crate) const FILE_NAME: &str = ".hallpass.toml";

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
        let mut routes = Vec::new();
        for (index, entry) in file.routes.into_iter().enumerate() {
            let placed =
                |error: Error| error.during(format!("{}: `routes[{index}]`", path.display()));
            let route = entry.into_route().map_err(placed)?;
            check_reachable(&route, &routes).map_err(placed)?;
            routes.push(route);
        }
        Ok(Self {
            routes,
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

    /// The first route that matches `target`, with its index. Here `*.example.com` doesn't match
    /// `example.com` itself.
    pub(crate) fn route_for(&self, target: &Target) -> Option<(usize, &Route)> {
        let mut routes = self.routes.iter().enumerate();
        routes.find(|(_, Route { pattern, .. })| {
            pattern.matches(target) && pattern.host().is_none_or(|host| host.matches(target))
        })
    }
}

/// Refuses a route that follows `host = "*"`, since it could never match. A second `*` with the
/// source `none` is harmless.
fn check_reachable(route: &Route, earlier: &[Route]) -> Result<()> {
    let is_redundant = route.pattern.is_catch_all() && matches!(route.source, Source::None);
    if is_redundant || !earlier.iter().any(|other| other.pattern.is_catch_all()) {
        return Ok(());
    }
    Err(Error::invalid(
        "it can never match, since `host = \"*\"` comes before it",
        "make that the last route",
    ))
}
