//! All of a workspace's routes, and the order in which they are tried.

use std::path::{Path, PathBuf};

use hallpass_core::{Context, Error, Result};

use super::built_in;
use super::file::{FILE_NAME, RouteFile};
use super::route::Route;
use super::source::{CellRoute, Source};
use crate::target::Target;
use crate::workspace;

/// The routes from `.hallpass.toml`, followed by the built-in ones unless that file disables them.
pub(crate) struct Routes {
    routes: Vec<Route>,
    root: PathBuf,
    has_file: bool,
}

impl Routes {
    /// The routes of the workspace that contains the current folder.
    pub(crate) fn load(cx: &Context) -> Result<Self> {
        let root = workspace::root()?;
        let file = RouteFile::load(&root.join(FILE_NAME))?;
        let has_file = file.is_some();
        let (mut routes, has_built_in) = file.map_or((Vec::new(), true), |file| {
            (file.routes, file.built_in_routes)
        });
        if has_built_in {
            routes.extend(built_in::routes(cx)?);
            // `host = "*"` goes last, or no built-in route would ever match.
            routes.sort_by_key(|route| route.pattern.is_catch_all());
        }
        Ok(Self {
            routes,
            root,
            has_file,
        })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Route> {
        self.routes.iter()
    }

    /// The routes that match `target`, the best first.
    ///
    /// As in a Bazel scope, `*.example.com` also matches `example.com` itself. Such a match ranks
    /// below any other route from `.hallpass.toml`, so that the bare domain can have its own route.
    pub(crate) fn matching(&self, target: &Target) -> Vec<&Route> {
        let mut found: Vec<_> = self.iter().filter(|r| r.pattern.matches(target)).collect();
        found.sort_by_key(|route| {
            let pattern = &route.pattern;
            let is_bare = pattern.host().is_some_and(|host| !host.matches(target));
            (pattern.is_catch_all(), !route.is_user_defined, is_bare)
        });
        found
    }

    /// Each `cell` route, with its settings.
    pub(crate) fn cells(&self) -> impl Iterator<Item = (&Route, &CellRoute)> {
        self.iter().filter_map(|route| match &route.source {
            Source::Cell(settings) => Some((route, settings)),
            _ => None,
        })
    }

    /// The workspace's root folder.
    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Where `route` comes from, for a message.
    pub(crate) fn origin(&self, route: &Route) -> String {
        match route.is_user_defined {
            true => self.root.join(FILE_NAME).display().to_string(),
            false => "built in".to_owned(),
        }
    }

    /// The error for a URI that no route matches.
    pub(crate) fn no_route(&self, target: &Target) -> Error {
        let file = match self.has_file {
            true => self.root.join(FILE_NAME).display().to_string(),
            false => format!("{FILE_NAME} in the workspace"),
        };
        Error::invalid(
            format!("no route for {}", target.origin()),
            format!(
                "add `[[routes]]` with `host = \"{}\"` and a `source` to {file}, or scope the helper with the lines from `bazel-credhelper print-bazelrc`",
                target.host()
            ),
        )
    }
}
