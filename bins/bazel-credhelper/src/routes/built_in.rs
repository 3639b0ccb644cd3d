//! The routes that need no file.

use hallpass_core::cell::{Cell, DEFAULT_HOST};
use hallpass_core::google::Options;
use hallpass_core::{Context, Result};

use super::pattern::{Host, Pattern};
use super::{Origin, Route, Source};
use crate::download::{Download, S3};

const GOOGLE_HOSTS: [&str; 4] = ["storage.googleapis.com", "*.pkg.dev", "gcr.io", "*.gcr.io"];
const GITHUB_HOSTS: [&str; 4] = [
    "github.com",
    "api.github.com",
    "raw.githubusercontent.com",
    "codeload.github.com",
];
const AWS_HOSTS: [&str; 2] = ["*.amazonaws.com", "*.amazonaws.com.cn"];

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
    let s3 = || Source::Download(Download::S3(S3::default()));
    let oci = Download::Oci { anonymous: false };
    routes.extend(GITHUB_HOSTS.map(|name| known(name, Source::Download(Download::Github))));
    routes.extend(AWS_HOSTS.map(|name| route(Pattern::S3(Host::known(name)), s3())));
    routes.extend([
        known("*.r2.cloudflarestorage.com", s3()),
        known("*.blob.core.windows.net", Source::Download(Download::Azure)),
        known("ghcr.io", Source::Download(oci)),
    ]);
    // After those, so that no path can win a cell token for a host that has a credential of its own.
    routes.push(route(Pattern::CellService, cell()));
    // A scope can't pick out S3's names, and takes `.netrc` away from all the others.
    routes.extend(AWS_HOSTS.map(|name| known(name, Source::Download(Download::Netrc))));
    Ok(routes)
}
