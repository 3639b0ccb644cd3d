//! Which credential goes to which URI. An unscoped helper is asked about every download, so a URI
//! without a route gets an error and never a token.

mod built_in;
mod cell_hosts;
mod entry;
mod file;
mod pattern;
mod target;

use std::path::{Path, PathBuf};

pub(crate) use cell_hosts::is_this_helper;
pub(crate) use file::{NAME as FILE_NAME, RouteFile};
use hallpass_core::cell::Cell;
use hallpass_core::google::Options;
use hallpass_core::internal::http::may_carry_credentials;
use hallpass_core::{Context, Error, Result};
use pattern::Pattern;
pub(crate) use target::Target;

use crate::download::Download;
use crate::workspace;

#[derive(Debug)]
pub(crate) enum Source {
    Cell(Cell),
    Google(Options),
    GoogleId {
        options: Options,
        audience: Option<String>,
    },
    Download(Download),
    None,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) pattern: Pattern,
    pub(crate) source: Source,
    origin: Origin,
}

impl Route {
    /// Whether nobody chose it for this host, whose files may then well be public.
    pub(crate) fn is_a_guess(&self) -> bool {
        self.origin == Origin::BuiltIn || matches!(self.pattern, Pattern::Any { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Origin {
    BuiltIn,
    File,
    PlainHttp,
}

/// Stands in for a guess at a download's credential, where none may be sent.
static PLAIN_HTTP: Route = Route {
    pattern: Pattern::Any { path: None },
    source: Source::None,
    origin: Origin::PlainHttp,
};

/// In order: the first that matches is used.
pub(crate) struct Routes {
    routes: Vec<Route>,
    root: PathBuf,
    has_file: bool,
}

impl Routes {
    /// The current workspace's routes, else the built-in ones.
    pub(crate) fn load(cx: &Context) -> Result<Self> {
        Self::of_workspace(cx, workspace::root()?)
    }

    fn of_workspace(cx: &Context, root: PathBuf) -> Result<Self> {
        let file = RouteFile::load(&root.join(FILE_NAME))?;
        let has_file = file.is_some();
        let routes = match file {
            None => built_in::routes(cx)?,
            Some(mut file) if file.built_in_routes => {
                file.routes.extend(built_in::routes(cx)?);
                // Ahead of the built-in routes, `host = "*"` would leave them nothing.
                file.routes
                    .sort_by_key(|route| route.pattern.is_catch_all());
                file.routes
            }
            Some(file) => file.routes,
        };
        Ok(Self {
            routes,
            root,
            has_file,
        })
    }

    /// The cell of each route that has one.
    pub(crate) fn cells(&self) -> impl Iterator<Item = &Cell> {
        self.routes.iter().filter_map(|route| match &route.source {
            Source::Cell(cell) => Some(cell),
            _ => None,
        })
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// Where `route` is written, for a person.
    pub(crate) fn origin(&self, route: &Route) -> String {
        match route.origin {
            Origin::BuiltIn => "built in".to_owned(),
            Origin::PlainHttp => "since no credential goes over plain HTTP".to_owned(),
            Origin::File => self.root.join(FILE_NAME).display().to_string(),
        }
    }

    pub(crate) fn find(&self, cx: &Context, target: &Target) -> Result<&Route> {
        let mut matching = self.routes.iter().filter(|r| r.pattern.matches(target));
        let mut route = matching.next().ok_or_else(|| self.no_route(target))?;
        if matches!(route.pattern, Pattern::CellService)
            && !cell_hosts::includes(cx, &self.root, target, || self.serves_downloads(cx, target))?
        {
            let written = matching.find(|route| route.origin == Origin::File);
            route = written.ok_or_else(|| cell_hosts::refusal(target))?;
        }
        if matches!(route.source, Source::None) || may_carry_credentials(cx, target.url()) {
            return Ok(route);
        }
        if route.is_a_guess() && matches!(route.source, Source::Download(_)) {
            return Ok(&PLAIN_HTTP);
        }
        let cause = format!(
            "refusing to send a token over plain HTTP to {}",
            target.origin()
        );
        Err(Error::invalid(cause, "use https"))
    }

    /// Whether any path on this host has a credential that isn't a cell's.
    fn serves_downloads(&self, cx: &Context, target: &Target) -> bool {
        self.routes
            .iter()
            .any(|route| match (&route.pattern, &route.source) {
                (_, Source::Cell(_) | Source::None) => false,
                (Pattern::Any { .. }, Source::Download(netrc)) => {
                    netrc.answer(cx, &target.wanted_in(&self.root)).is_ok()
                }
                (_, Source::Download(Download::Netrc)) if route.origin == Origin::BuiltIn => false,
                (Pattern::Host { host, .. }, _) => host.matches(target),
                _ => false,
            })
    }

    fn no_route(&self, target: &Target) -> Error {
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

    /// One line for each host that gets a token.
    pub(crate) fn bazelrc(&self) -> String {
        let mut lines = Vec::new();
        let served = self
            .routes
            .iter()
            .filter(|route| !matches!(route.source, Source::None));
        for scope in served.filter_map(|route| route.pattern.bazel_scope()) {
            let line = format!("common --credential_helper={scope}bazel-credhelper");
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use hallpass_core::cell::DEFAULT_HOST;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_trusted_name_anywhere_but_the_host_earns_no_token(
            name in prop::sample::select(vec![DEFAULT_HOST, "storage.googleapis.com", "x.pkg.dev", "gcr.io"]),
            before in prop::sample::select(vec!["@", ":443@", ".", "-", "%2f@", "\\@", "\t@", ";@"]),
            after in prop::sample::select(vec!["/", "?", "#", "#@", "/@", "?@", ":443/"]),
        ) {
            let cx = Context::from_vars([("", ""); 0]);
            let routes = Routes::of_workspace(&cx, "/nowhere".into()).unwrap();
            let served = |uri: String| Target::parse(&uri).is_ok_and(|t| routes.find(&cx, &t).is_ok());
            assert!(served(format!("https://{name}/")));
            assert!(!served(format!("https://{name}{before}files.example/")));
            assert!(!served(format!("https://files.example{after}{name}")));
        }
    }
}
