//! The routes that need no file.

use hallpass_core::google::Options;
use hallpass_core::internal::cell::{Cell, DEFAULT_HOST};
use hallpass_core::{Context, Result};

use super::pattern::{Host, Pattern};
use super::{Origin, Route, Source};

const GOOGLE_HOSTS: [&str; 4] = ["storage.googleapis.com", "*.pkg.dev", "gcr.io", "*.gcr.io"];

pub(super) fn routes(cx: &Context) -> Result<Vec<Route>> {
    let route = |pattern, source| Route {
        pattern,
        source,
        origin: Origin::BuiltIn,
    };
    let whole = |host| Pattern::Host { host, path: None };
    let known = |name, source| route(whole(Host::known(name)), source);
    let cell = || Source::Cell(Cell::default());
    let exchange = Cell::default().exchange_url(cx)?;
    let exchange = exchange.as_ref().and_then(|url| url.host_str());

    let mut routes = vec![known(DEFAULT_HOST, cell())];
    routes.extend(exchange.map(|name| route(whole(Host::exactly(name)), cell())));
    routes.extend(GOOGLE_HOSTS.map(|name| known(name, Source::Google(Options::default()))));
    // Last, so that no path can win a cell token for a host that has a credential of its own.
    routes.push(route(Pattern::CellService, cell()));
    Ok(routes)
}
