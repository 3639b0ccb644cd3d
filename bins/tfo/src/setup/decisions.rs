//! The questions that `tfo setup` leaves for a person to answer.

use std::collections::{BTreeMap, BTreeSet};

use super::toml_text::{pattern, patterns, quoted};
use crate::args::Mode;
use crate::code::{is_automatic, read_block_address};
use crate::disk;
use crate::repo::{GENERATED, Inventory, LeftOut, Module, Repository};

/// A question for a person, and the lines of `tfo.toml` that are the likely answer.
pub(super) struct Decision {
    pub(super) question: String,
    pub(super) lines: String,
}

pub(super) fn module_decisions(repo: &Repository, inventory: &Inventory) -> Vec<Decision> {
    let mut decisions = backend_decisions(inventory);
    for module in &inventory.modules {
        let path = &module.path;
        let mut decide = |question: String, line: String| {
            decisions.push(Decision {
                question,
                lines: format!("[[modules]]\nmatch = {}\n{line}", pattern(path)),
            })
        };
        if let Some(state) = module.doubts().next() {
            decide(
                format!(
                    "whose state does `{}` in {path} read?",
                    read_block_address(state)
                ),
                "after = [\"PATH\"]".to_owned(),
            );
        }
        match loose_var_files(repo, inventory, module).into_iter().next() {
            Some((folder, names)) if names.len() > 1 => decide(
                format!(
                    "{folder} has {} var-files. Is each an instance of {path}?",
                    names.len()
                ),
                format!(
                    "instances = {}\nworkspace = \"{{instance}}\"",
                    quoted(&disk::clean(&format!(
                        "{}/{{{}}}",
                        globset::escape(&folder),
                        globset::escape(&names.join(","))
                    )))
                ),
            ),
            Some((folder, names)) => decide(
                format!(
                    "does {path} need {}, which Terraform won't load by itself?",
                    names.concat()
                ),
                format!(
                    "var_files = [{}]",
                    quoted(&disk::clean(&format!("{folder}/{}", names.concat())))
                ),
            ),
            None => {}
        }
        if inventory.lacks_backend(module) {
            decisions.push(Decision { question: format!("{path} has no backend, so its state stays in its folder. If it is a library, add it to `exclude`."), lines: String::new() });
        }
    }
    decisions
}

/// The var-files in or just below a module's folder that nothing loads, by their folder.
fn loose_var_files(
    repo: &Repository,
    inventory: &Inventory,
    module: &Module,
) -> BTreeMap<String, Vec<String>> {
    let listing = disk::list(&module.folder).unwrap_or_default();
    let inner = listing.folders.iter().filter(|folder| {
        !inventory
            .modules
            .iter()
            .any(|other| other.folder == **folder)
    });
    let mut loose = BTreeMap::<String, Vec<String>>::new();
    for file in inner
        .flat_map(|folder| disk::list(folder).unwrap_or_default().files)
        .chain(listing.files.iter().cloned())
    {
        let name = disk::file_name(&file);
        let is_loaded = is_automatic(&file) || GENERATED.contains(&name.as_str());
        if let Some(folder) = file
            .parent()
            .filter(|_| name.ends_with(".tfvars") && !is_loaded && !name.contains("example"))
        {
            loose
                .entry(disk::relative(folder, &repo.root))
                .or_default()
                .push(name);
        }
    }
    loose
}

/// One question for all the modules that lack a bucket, and one for those that lack a prefix too.
fn backend_decisions(inventory: &Inventory) -> Vec<Decision> {
    let mut lacking = BTreeMap::<_, BTreeSet<_>>::new();
    for Module { path, code, .. } in &inventory.modules {
        let backend = &code.backend;
        if backend.state.is_none() || backend.location.has_placeholder() {
            lacking
                .entry(backend.reach.name().is_none())
                .or_default()
                .insert(path.as_str());
        }
    }
    let decision = |(lacks_prefix, paths): (bool, BTreeSet<&str>)| {
        let (what, prefix) = if lacks_prefix {
            ("neither a bucket nor a prefix", ", prefix = \"{path}\"")
        } else {
            ("no real bucket", "")
        };
        let paths = Vec::from_iter(paths);
        let (which, matching) = match paths[..] {
            _ if paths.len() == inventory.modules.len() => {
                ("every module".to_owned(), quoted("**"))
            }
            [only] => (only.to_owned(), pattern(only)),
            _ => (
                paths.join(", "),
                quoted(&format!(
                    "{{{}}}",
                    paths
                        .iter()
                        .map(|path| globset::escape(path))
                        .collect::<Vec<_>>()
                        .join(",")
                )),
            ),
        };
        Decision {
            question: format!("the backend of {which} names {what}. Where are the states?"),
            lines: format!(
                "[[modules]]\nmatch = {matching}\nbackend_config = {{ bucket = \"BUCKET\"{prefix} }}"
            ),
        }
    };
    lacking.into_iter().map(decision).collect()
}

pub(super) fn general_decisions(inventory: &Inventory) -> Vec<Decision> {
    let mut decisions = Vec::new();
    let mut decide = |question: String, lines: String| decisions.push(Decision { question, lines });
    if inventory.modules.iter().any(|module| {
        module.account.is_err() && module.google_use.is_some() && module.mode != Some(Mode::Ci)
    }) {
        decide(
            "which service account should Terraform run as?".to_owned(),
            "service_account = \"NAME@PROJECT.iam.gserviceaccount.com\"".to_owned(),
        );
    }
    let groups = inventory.sharing_state();
    let path = |index: &usize| inventory.modules[*index].path.as_str();
    if !groups.is_empty() {
        let pairs: Vec<_> = groups
            .values()
            .map(|group| group.iter().map(path).collect::<Vec<_>>().join(" and "))
            .collect();
        let others = groups.values().flat_map(|group| &group[1..]).map(path);
        decide(
            format!(
                "these share a state: {}. Which of each is in use?",
                pairs.join("; ")
            ),
            format!("exclude = {}", patterns(others)),
        );
    }
    let left_out = inventory
        .details
        .left_out_as(LeftOut::ByFolderName)
        .filter(|path| !path.split('/').any(|name| name == "modules"));
    let left_out: Vec<_> = left_out.collect();
    if !left_out.is_empty() {
        decide(
            format!(
                "these look like examples or tests, and are left out: {}. Should any run?",
                left_out.join(", ")
            ),
            format!("include = {}", patterns(left_out)),
        );
    }
    decisions
}
