//! Makes the helper trust the private certificate authority that Bazel trusts for the cell.

use std::path::{Path, PathBuf};

use hallpass_core::Context;

use crate::bazelrc::{Bazelrc, Flag};
use crate::routes::Routes;
use crate::target::Target;

/// A context that also trusts the files that a bazelrc gives as `--tls_certificate`. The bazelrc
/// files are read only if a request is made.
///
/// `hosts` are the cell's. Use the context only to talk to the cell and to its login provider.
pub(crate) fn for_hosts(cx: &Context, root: &Path, hosts: Vec<String>) -> Context {
    let (plain, root) = (cx.clone(), root.to_owned());
    cx.also_trusting(move || files(&Bazelrc::all(&plain, &root), &root, &hosts))
}

/// Like [`for_hosts`], with the hosts of all `cell` routes and the host of `target`.
pub(crate) fn for_cells(cx: &Context, routes: &Routes, target: Option<&Target>) -> Context {
    let routed = routes
        .cells()
        .filter_map(|(route, _)| route.pattern.bazel_scope());
    let hosts = routed.chain(target.map(|target| target.host().to_owned()));
    for_hosts(cx, routes.root(), hosts.collect())
}

/// The files that the bazelrc gives as `--tls_certificate`. A file is left out if its flag belongs
/// to a named `--config` that sets endpoints, none of which is on one of `hosts`.
fn files(bazelrc: &Bazelrc, root: &Path, hosts: &[String]) -> Vec<PathBuf> {
    let is_for_cell = |certificate: &&Flag| {
        let beside = (bazelrc.flags.iter()).filter(|flag| flag.config == certificate.config);
        let endpoints: Vec<_> = beside.filter_map(Flag::endpoint_host).collect();
        certificate.config.is_none()
            || endpoints.is_empty()
            || endpoints.iter().any(|host| hosts.contains(host))
    };
    let flags = bazelrc.flags.iter();
    flags
        .filter(|flag| flag.name == "tls_certificate")
        .filter(is_for_cell)
        .filter_map(|flag| flag.value.as_deref())
        .map(|path| root.join(path.trim_start_matches("%workspace%/")))
        .filter(|path| path.is_file())
        .collect()
}
