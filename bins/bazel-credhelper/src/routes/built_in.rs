//! The routes that apply without a `.hallpass.toml`.

use hallpass_core::cell::{Cell, DEFAULT_HOST};
use hallpass_core::google::Options;
use hallpass_core::{Context, Result};

use super::pattern::{Host, Pattern};
use super::route::Route;
use super::source::{CellRoute, S3Route, Source};
use crate::hosts::aws::Service;
use crate::hosts::github;

const GOOGLE_HOSTS: [&str; 5] = [
    "storage.googleapis.com",
    "*.storage.googleapis.com",
    "*.pkg.dev",
    "gcr.io",
    "*.gcr.io",
];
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
        is_user_defined: false,
    };
    let whole = |host| Pattern::Host { host, path: None };
    let known = |name, source| route(whole(Host::known(name)), source);
    let aws = |name, service, source| route(Pattern::Aws(Host::known(name), service), source);
    let cell = || Source::Cell(CellRoute::default());
    let google = || Source::Google {
        options: Options::default(),
        quota_project: None,
    };
    let s3 = || Source::S3(S3Route::default());
    let oci = || Source::Oci { anonymous: false };
    let exchange = Cell::default().exchange_url(cx)?;
    let exchange = exchange.as_ref().and_then(|url| url.host_str());

    let mut routes = vec![known(DEFAULT_HOST, cell())];
    routes.extend(exchange.map(|name| route(whole(Host::exactly(name)), cell())));
    routes.extend(GOOGLE_HOSTS.map(|name| known(name, google())));
    routes.extend(GITHUB_HOSTS.map(|name| known(name, Source::Github)));
    routes.extend(AWS_HOSTS.map(|name| aws(name, Service::S3, s3())));
    routes.extend(AWS_HOSTS.map(|name| aws(name, Service::Ecr, oci())));
    routes.extend([
        known("*.r2.cloudflarestorage.com", s3()),
        known("*.blob.core.windows.net", Source::Azure),
        known(github::REGISTRY, oci()),
    ]);
    // This comes after the routes above, so that their hosts never get a cell token, even for a
    // path that looks like a gRPC service.
    routes.push(route(Pattern::CellService, cell()));
    // A `--credential_helper` scope can't select only S3 and ECR, so it covers all of AWS. Bazel
    // ignores `.netrc` within a scope, so the helper sends the entry for the other AWS hosts.
    routes.extend(AWS_HOSTS.map(|name| known(name, Source::Netrc { bearer: false })));
    Ok(routes)
}
