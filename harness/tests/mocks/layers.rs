//! Each part of the harness's source uses only the parts below it.

use std::path::{Path, PathBuf};

use crate::support::repository;

/// From the bottom up.
const LAYERS: [&str; 6] = ["names", "plumbing", "mocks", "cell", "router", "harness"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The lines of `code` that reach above `layer`, from a module `depth` steps below the crate's root.
/// A name that the root exports counts as above, since it hides which layer is meant.
fn reaching_up(code: &str, layer: usize, depth: usize) -> Vec<&str> {
    let root = "super::".repeat(depth);
    let is_above = |path: &str| !LAYERS[..=layer].iter().any(|name| path.starts_with(name));
    code.lines()
        .filter(|line| !line.trim_start().starts_with("//") && line.trim() != "use super::*;")
        .filter(|line| line.contains(&root) || line.split("crate::").skip(1).any(is_above))
        .collect()
}

#[test]
fn no_layer_uses_one_above_it() {
    let root = repository().join("harness/src");
    for file in sources(&root) {
        let module = file.strip_prefix(&root).unwrap().with_extension("");
        let names: Vec<_> = module.iter().filter(|name| *name != "mod").collect();
        if names[0] == "lib" || names[0] == "bin" {
            continue;
        }
        let layer = LAYERS.iter().position(|name| names[0] == *name);
        let layer = layer.unwrap_or_else(|| panic!("{} is in no layer", file.display()));
        let code = std::fs::read_to_string(&file).unwrap();
        let lines = reaching_up(&code, layer, names.len());
        assert!(lines.is_empty(), "{}: {lines:#?}", file.display());
    }
}

#[test]
fn every_way_up_is_seen() {
    let up = [
        "use crate::router::World;",
        "use crate::Harness;",
        "use crate::{names, router};",
        "use super::super::cell::Cell;",
    ];
    let code = up.join("\n") + "\nuse crate::plumbing::Reply;\nuse super::issuer;";
    assert_eq!(reaching_up(&code, 2, 2), up);
}
