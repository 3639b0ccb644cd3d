//! Every crate keeps to the layers that docs/architecture.md gives it, and no files use each
//! other in a cycle.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stderr)]

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use imports::Graph;

/// The tests run in `harness/`.
const REPOSITORY: &str = "..";

/// Each crate's folder, and the graph of its modules.
fn crates() -> Vec<(String, Graph)> {
    let programs = fs::read_dir(Path::new(REPOSITORY).join("bins")).unwrap();
    let programs = programs.map(|entry| format!("bins/{}", entry.unwrap().file_name().display()));
    let folders = programs.chain(["core".into(), "harness".into()]);
    let with_graph = |folder: String| {
        let source = Path::new(REPOSITORY).join(&folder).join("src");
        let mut roots = ["lib.rs", "main.rs"]
            .into_iter()
            .map(|name| source.join(name));
        let root: PathBuf = roots.find(|root| root.exists()).unwrap();
        (folder, imports::graph(&root))
    };
    folders.map(with_graph).collect()
}

/// The row of each top-level module in the table under the heading that names `folder`. The top
/// row is 0.
fn documented_layers(page: &str, folder: &str) -> BTreeMap<String, usize> {
    let heading = format!("`{folder}`\n");
    let section = (page.split("\n### ")).find_map(|section| section.strip_prefix(&heading));
    let section = section.unwrap_or_default().split("\n## ").next().unwrap();
    let rows = section.lines().filter(|line| line.starts_with("| `"));
    let names_in = |(number, row): (usize, &str)| {
        let names = row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2);
        Vec::from_iter(names.map(|name| (name.to_owned(), number)))
    };
    rows.enumerate().flat_map(names_in).collect()
}

/// Where `graph` departs from `layers`. The crate's root is above every layer.
fn layer_faults(graph: &Graph, layers: &BTreeMap<String, usize>) -> Vec<String> {
    let top_level = |module: &str| module.split("::").next().unwrap().to_owned();
    let modules = BTreeSet::from_iter(graph.keys().skip(1).map(|module| top_level(module)));
    let documented = BTreeSet::from_iter(layers.keys().cloned());
    let mut faults: Vec<_> = (modules.symmetric_difference(&documented))
        .map(|module| format!("{module} must be in both the code and the table"))
        .collect();
    for (module, used) in graph {
        for used in used
            .iter()
            .filter(|used| top_level(used) != top_level(module))
        {
            if layers.get(&top_level(used)) <= layers.get(&top_level(module)) {
                faults.push(format!("{module} uses {used}, which isn't below it"));
            }
        }
    }
    faults
}

/// Finds the dependency cycles. It reports one for each edge that leads back to a module on the
/// current search path.
fn cycles(graph: &Graph) -> Vec<String> {
    fn visit<'a>(
        graph: &'a Graph,
        trail: &mut Vec<&'a str>,
        done: &mut BTreeSet<&'a str>,
        module: &'a str,
    ) -> Vec<String> {
        if let Some(start) = trail.iter().position(|earlier| *earlier == module) {
            return vec![format!("{} -> {module}", trail[start..].join(" -> "))];
        }
        if !done.insert(module) {
            return Vec::new();
        }
        trail.push(module);
        let used = graph[module].iter();
        let found = Vec::from_iter(used.flat_map(|used| visit(graph, trail, done, used)));
        trail.pop();
        found
    }
    let mut done = BTreeSet::new();
    (graph.keys())
        .flat_map(|module| visit(graph, &mut Vec::new(), &mut done, module))
        .collect()
}

fn assert_none(faults_of: impl Fn(&str, &Graph) -> Vec<String>) {
    let mut report = String::new();
    for (folder, graph) in crates() {
        for fault in faults_of(&folder, &graph) {
            report += &format!("{folder}: {fault}\n");
        }
    }
    assert!(report.is_empty(), "\n{report}");
}

#[test]
fn every_module_uses_only_the_layers_below_it() {
    let page = fs::read_to_string(Path::new(REPOSITORY).join("docs/architecture.md")).unwrap();
    assert_none(|folder, graph| layer_faults(graph, &documented_layers(&page, folder)));
}

#[test]
fn no_files_use_each_other_in_a_cycle() {
    assert_none(|_, graph| cycles(graph));
}

#[test]
fn every_way_to_reach_up_is_noticed() {
    let page = "\n### `sample`\n| `high` | |\n| `low` | |\n";
    let faults_with = |low: &str| {
        let folder = tempfile::tempdir().unwrap();
        for (name, source) in [
            ("lib.rs", "mod high; mod low; pub use high::Top;"),
            ("high.rs", "pub struct Top(crate::low::Bottom);"),
            ("low.rs", low),
        ] {
            fs::write(folder.path().join(name), source).unwrap();
        }
        let graph = imports::graph(&folder.path().join("lib.rs"));
        let layers = documented_layers(page, "sample");
        [layer_faults(&graph, &layers), cycles(&graph)].concat()
    };
    for low in [
        "use crate::high::Top;",
        "use crate::Top;",
        "use super::high::*;",
        "use crate::{high::{self as other}}; type A = other::Top;",
        "fn f() { println!(\"{}\", super::high::Top::new()); }",
    ] {
        let expected = ["low uses high, which isn't below it", "high -> low -> high"];
        assert_eq!(faults_with(low), expected, "{low}");
    }
    let only_in_tests =
        "/// [`crate::Top`]\nstruct Bottom; #[cfg(test)] mod tests { use crate::Top; }";
    assert_eq!(faults_with(only_in_tests), [""; 0]);
}
