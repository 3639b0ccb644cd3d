//! Each folder of the gate uses only the layers below its own.

use std::fs;
use std::path::Path;

use crate::support::repository;

/// From the bottom up. The folders of one layer don't use each other.
const LAYERS: [&[&str]; 9] = [
    &["base"],
    &["net", "digest"],
    &["policy"],
    &["config"],
    &["upstream", "token", "audit", "metrics"],
    &["store"],
    &["proxy", "exchange"],
    &["server"],
    &["command"],
];

fn layer(folder: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&folder))
}

/// What `source`, a module `depth` below the crate's root, takes from the root that `folder` may
/// not use. A group or a glob at the root counts, since it could hide anything.
fn forbidden(folder: &str, depth: usize, source: &str) -> Vec<String> {
    let (code, tests) = source.split_once("mod tests {").unwrap_or((source, ""));
    let climb = |depth| "super::".repeat(depth);
    let paths = (source.split("crate::").skip(1))
        .chain(code.split(&climb(depth)).skip(1).collect::<Vec<_>>())
        .chain(tests.split(&climb(depth + 1)).skip(1).collect::<Vec<_>>());
    let allowed =
        |used: &str| used == folder || layer(used).is_some_and(|at| Some(at) < layer(folder));
    paths
        .filter_map(|path| path.split([':', ';', '(', ' ', '\n']).next())
        .filter(|used| !allowed(used))
        .map(str::to_owned)
        .collect()
}

fn visit(folder: &str, path: &Path, depth: usize, faults: &mut Vec<String>) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            visit(
                folder,
                &path,
                depth + usize::from(!path.ends_with("mod.rs")),
                faults,
            );
        }
    } else {
        let used = forbidden(folder, depth, &fs::read_to_string(path).unwrap());
        faults.extend(
            used.iter()
                .map(|used| format!("{} uses {used}", path.display())),
        );
    }
}

#[test]
fn no_folder_uses_one_above_or_beside_it() {
    let (mut faults, mut folders) = (Vec::new(), 0);
    for entry in fs::read_dir(repository().join("bins/reapi-gate/src")).unwrap() {
        let path = entry.unwrap().path();
        let folder = path.file_stem().unwrap().to_str().unwrap();
        if !["lib", "main"].contains(&folder) {
            assert!(layer(folder).is_some(), "give {folder} a layer");
            visit(folder, &path, 1, &mut faults);
            folders += 1;
        }
    }
    assert_eq!((faults, folders), (Vec::new(), LAYERS.concat().len()));
}

#[test]
fn every_way_to_reach_up_is_noticed() {
    for (source, used) in [
        ("use crate::server::Worker;", "server"),
        ("let x = crate::metrics::new();", "metrics"),
        ("use super::super::proxy::Lane;", "proxy"),
        ("use crate::{config, server};", "{config,"),
        ("use crate::Gate;", "Gate"),
    ] {
        assert_eq!(forbidden("audit", 2, source), [used]);
    }
    let fine = "use crate::config::Config; use super::Log; mod tests { use super::super::Log; }";
    assert!(forbidden("audit", 2, fine).is_empty());
}
