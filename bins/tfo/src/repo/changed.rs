//! Which modules a change to files touches, and which it has removed.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::git::Difference;
use super::layout::{INFRA, Layout, MANIFEST};
use super::{GENERATED, Inventory, Repository};
use crate::code::{Dialect, FileInput, FolderCache};
use crate::{disk, hcl};

/// The modules that read a file which differs from `reference`. It warns on behalf of `selected`.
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
    hcl::on_deep_stack(|| warn_of_removed(repo, inventory, &difference, &changed, dialect))?;

    let mut users = HashMap::<&Path, Vec<usize>>::new();
    for (index, module) in inventory.modules.iter().enumerate() {
        module
            .code
            .children
            .iter()
            .chain([&module.folder])
            .for_each(|folder| users.entry(folder).or_default().push(index));
    }
    // A file belongs to the nearest module above it, which covers templates in a subfolder. An
    // instance's file concerns that instance alone.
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
        let watched = &module.code.watched;
        if watched.iter().any(|files| {
            *answers
                .entry(files)
                .or_insert_with(|| files.is_among(&changed, &difference.top))
        }) {
            touched.insert(index);
        }
        let is_passed_over =
            selected.contains(&index) && !touched.contains(&index) && !changed.is_empty();
        if is_passed_over && watched.contains(&FileInput::Unknown) && !module.declares_inputs {
            crate::warnings::warn(format_args!(
                "{} reads a file whose path isn't known, so a change to it goes unseen; give it `inputs` in {MANIFEST}",
                module.name
            ));
        }
    }
    Ok(touched)
}

/// Whether a link in `folder`, or in a folder below that `is_its_own`, leads to any of `changed`.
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

/// What running Terraform leaves behind, in case git doesn't ignore it.
fn is_output(file: &Path) -> bool {
    let name = disk::file_name(file);
    GENERATED.contains(&name.as_str())
        || name.contains(".tfstate")
            && [".tfstate", ".backup", ".lock.info"]
                .iter()
                .any(|end| name.ends_with(end))
        || file.iter().any(|part| part == ".terraform")
}

/// Removing a root module's code, or an instance's file, leaves its resources with nothing to manage them.
fn warn_of_removed(
    repo: &Repository,
    inventory: &Inventory,
    difference: &Difference,
    changed: &[PathBuf],
    dialect: Dialect,
) {
    let base = match repo.layout {
        Layout::Projects => repo.root.join(INFRA),
        Layout::Free(_) => repo.root.clone(),
    };
    let warn = |what: String| {
        crate::warnings::warn(format_args!(
            "{what} is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first"
        ))
    };
    let mut removed = BTreeMap::<&Path, Vec<PathBuf>>::new();
    for file in changed
        .iter()
        .filter(|file| file.starts_with(&base) && file.symlink_metadata().is_err())
    {
        if is_instance_file(repo, inventory, file) {
            warn(format!("the instance of {}", repo.short(file).display()));
        }
        file.parent()
            .into_iter()
            .for_each(|folder| removed.entry(folder).or_default().push(file.clone()));
    }
    let cache = FolderCache::new(dialect, &repo.root);
    let present: HashSet<_> = inventory
        .modules
        .iter()
        .map(|module| module.folder.as_path())
        .collect();
    let is_excluded = |folder: &Path| {
        inventory
            .details
            .excluded
            .iter()
            .any(|glob| glob.covers(&disk::relative(folder, &repo.root)))
    };
    for (folder, files) in removed
        .iter()
        .filter(|(folder, _)| !present.contains(**folder) && !is_excluded(folder))
    {
        let is_stranded = match cache
            .parse(folder, files, |file| difference.old_text(file))
            .declared_place()
        {
            // A module that was only moved still has its state.
            Some(location) => {
                location.name().is_none()
                    || !inventory.modules.iter().any(|module| {
                        location.could_be(&module.code.backend.location)
                            && module.code.backend.location.name().is_some()
                    })
            }
            None => {
                !dialect.code_files(files).is_empty() && folder.join("terraform.tfstate").exists()
            }
        };
        if is_stranded {
            warn(disk::relative(folder, &base));
        }
    }
}
