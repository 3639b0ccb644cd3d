//! Finds the modules that are affected by changed files, for `--changed`.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::git::Difference;
use super::layout::MANIFEST;
use super::removed::warn_of_removed;
use super::{GENERATED, Inventory, Repository};
use crate::code::{Dialect, FileInput};
use crate::{disk, hcl};

/// The modules that read a file which differs from the git ref `reference`. Warnings are given only
/// for the `selected` modules.
pub(super) fn modules(
    repo: &Repository,
    inventory: &Inventory,
    reference: &str,
    selected: &BTreeSet<usize>,
    dialect: Dialect,
) -> Result<BTreeSet<usize>> {
    let difference = Difference::find(&repo.root, reference)?;
    let mut changed: Vec<_> = difference
        .files
        .iter()
        .filter(|file| !is_output(file))
        .cloned()
        .collect();
    changed.sort();
    hcl::on_deep_stack(|| {
        let is_instance = |file: &Path| is_instance_file(repo, inventory, file);
        warn_of_removed(repo, inventory, &difference, &changed, is_instance, dialect)
    })?;

    let mut users = HashMap::<&Path, Vec<usize>>::new();
    for (index, module) in inventory.modules.iter().enumerate() {
        module
            .code
            .children
            .iter()
            .chain([&module.folder])
            .for_each(|folder| users.entry(folder).or_default().push(index));
    }
    // A changed file affects the nearest module above it, so templates in a subfolder count. The
    // exception is a var-file that defines an instance, which affects only that instance.
    let owned = changed
        .iter()
        .filter(|file| !is_instance_file(repo, inventory, file));
    let mut touched: BTreeSet<_> = owned
        .filter_map(|file| file.ancestors().find_map(|folder| users.get(folder)))
        .flatten()
        .copied()
        .collect();
    let owners: HashSet<_> = users.keys().copied().collect();
    for (folder, users) in &users {
        if links_out(folder, &changed, |inner| !owners.contains(inner)) {
            touched.extend(users);
        }
    }
    let mut answers = BTreeMap::new();
    for (index, module) in inventory.modules.iter().enumerate() {
        let file_inputs = &module.code.file_inputs;
        if file_inputs.iter().any(|files| {
            *answers
                .entry(files)
                .or_insert_with(|| files.is_among(&changed, &difference.top))
        }) {
            touched.insert(index);
        }
        let is_passed_over =
            selected.contains(&index) && !touched.contains(&index) && !changed.is_empty();
        if is_passed_over && file_inputs.contains(&FileInput::Unknown) && !module.declares_inputs {
            crate::warnings::warn(format_args!(
                "{} reads a file whose path isn't known, so a change to it goes unseen; give it `inputs` in {MANIFEST}",
                module.name
            ));
        }
    }
    Ok(touched)
}

/// Whether a symbolic link in `folder` leads to any of `changed`. Subfolders are searched too, if
/// `is_its_own` says that they belong to the same module.
fn links_out(folder: &Path, changed: &[PathBuf], is_its_own: impl Fn(&Path) -> bool) -> bool {
    let (mut links, mut pending) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = pending.pop() {
        let listing = disk::list(&folder).unwrap_or_default();
        links.extend(
            listing
                .files
                .iter()
                .chain(&listing.folders)
                .filter(|entry| entry.is_symlink())
                .cloned(),
        );
        pending.extend(listing.folders.into_iter().filter(|inner| {
            !inner.is_symlink() && !inner.ends_with("node_modules") && is_its_own(inner)
        }));
    }
    let mut steps = links.iter().flat_map(|link| disk::links_and_target(link));
    steps.any(|step| changed.iter().any(|file| file.starts_with(&step)))
}

fn is_instance_file(repo: &Repository, inventory: &Inventory, file: &Path) -> bool {
    let path = disk::relative(file, &repo.root);
    inventory
        .details
        .instance_globs
        .iter()
        .any(|glob| glob.matches(&path))
}

/// Whether running Terraform or `tfo` made this file. Git may not be set to ignore those.
fn is_output(file: &Path) -> bool {
    let name = disk::file_name(file);
    GENERATED.contains(&name.as_str())
        || name.contains(".tfstate")
            && [".tfstate", ".backup", ".lock.info"]
                .iter()
                .any(|end| name.ends_with(end))
        || file.iter().any(|part| part == ".terraform")
}
