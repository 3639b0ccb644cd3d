//! Which credential goes to which URI. An unscoped helper is asked about every download, so a URI
//! without a route gets an error and never a token.

mod file;
mod pattern;
mod target;

use std::path::PathBuf;

use hallpass_core::google::Options;
use hallpass_core::internal::cell::{Cell, DEFAULT_HOST};
use hallpass_core::internal::files;
use hallpass_core::internal::http::may_carry_credentials;
use hallpass_core::{Context, Error, ErrorKind, Result};
use pattern::{Host, Pattern};
pub(crate) use target::Target;

const GOOGLE_HOSTS: [&str; 4] = ["storage.googleapis.com", "*.pkg.dev", "gcr.io", "*.gcr.io"];

#[derive(Debug)]
pub(crate) enum Source {
    Cell(Cell),
    Google(Options),
    GoogleId {
        options: Options,
        audience: Option<String>,
    },
    None,
}

#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) pattern: Pattern,
    pub(crate) source: Source,
}

/// In order: the first that matches is used.
pub(crate) struct Routes {
    routes: Vec<Route>,
    file: Option<PathBuf>,
}

impl Routes {
    /// The current workspace's routes, else the built-in ones.
    pub(crate) fn load(cx: &Context) -> Result<Self> {
        let folder = std::env::current_dir().map_err(|error| {
            let cause = format!("can't find the current folder: {}", files::cause(&error));
            Error::new(ErrorKind::Io, cause, "run this in the workspace")
        })?;
        match file::load(&folder)? {
            Some((path, routes)) => Ok(Self {
                routes,
                file: Some(path),
            }),
            None => Self::built_in(cx),
        }
    }

    fn built_in(cx: &Context) -> Result<Self> {
        let whole = |host| Pattern::Host { host, path: None };
        let cell = |pattern| Route {
            pattern,
            source: Source::Cell(Cell::default()),
        };
        let google = |name| Route {
            pattern: whole(Host::known(name)),
            source: Source::Google(Options::default()),
        };
        let exchange = Cell::default().exchange_url(cx)?;

        let mut routes = vec![cell(whole(Host::known(DEFAULT_HOST)))];
        routes.extend(
            exchange
                .as_ref()
                .and_then(|url| url.host_str())
                .map(|name| cell(whole(Host::exactly(name)))),
        );
        routes.extend(GOOGLE_HOSTS.map(google));
        routes.push(cell(Pattern::CellService));
        Ok(Self { routes, file: None })
    }

    pub(crate) fn origin(&self) -> String {
        self.file
            .as_ref()
            .map_or_else(|| "built in".to_owned(), |path| path.display().to_string())
    }

    pub(crate) fn find(&self, cx: &Context, target: &Target) -> Result<&Route> {
        let Some(route) = self
            .routes
            .iter()
            .find(|route| route.pattern.matches(target))
        else {
            let file = self.file.as_ref().map_or_else(
                || format!("{} in the workspace", file::NAME),
                |_| self.origin(),
            );
            return Err(Error::invalid(
                format!("no route for {}", target.origin()),
                format!(
                    "add `[[routes]]` with `host = \"{}\"` and a `source` to {file}, or scope the helper with the lines from `bazel-credhelper print-bazelrc`",
                    target.host()
                ),
            ));
        };
        if matches!(route.source, Source::None) || may_carry_credentials(cx, &target.0) {
            return Ok(route);
        }
        let cause = format!(
            "refusing to send a token over plain HTTP to {}",
            target.origin()
        );
        Err(Error::invalid(cause, "use https"))
    }

    /// One line for each host that gets a token.
    pub(crate) fn bazelrc(&self) -> String {
        let mut lines = Vec::new();
        let served = self
            .routes
            .iter()
            .filter(|route| !matches!(route.source, Source::None));
        for scope in served.filter_map(|route| route.pattern.bazel_scope()) {
            let line = format!("common --credential_helper={scope}=bazel-credhelper");
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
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
            let routes = Routes::built_in(&cx).unwrap();
            let served = |uri: String| Target::parse(&uri).is_ok_and(|t| routes.find(&cx, &t).is_ok());
            assert!(served(format!("https://{name}/")));
            assert!(!served(format!("https://{name}{before}files.example/")));
            assert!(!served(format!("https://files.example{after}{name}")));
        }
    }
}
