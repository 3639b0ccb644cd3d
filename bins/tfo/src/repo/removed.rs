//! Warns of modules and instances that a change has removed or renamed, and whose state stays behind.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::git::Difference;
use super::layout::{INFRA, Layout};
use super::{Inventory, Module, Repository};
use crate::code::{Dialect, Folder, FolderCache, ValueSource};
use crate::disk;
use crate::warnings::warn;

/// `changed` is the files that differ, and `is_instance_file` tells which of them define an instance.
pub(super) fn warn_of_removed(
    repo: &Repository,
    inventory: &Inventory,
    difference: &Difference,
    changed: &[PathBuf],
    is_instance_file: impl Fn(&Path) -> bool,
    dialect: Dialect,
) {
    let base = match repo.layout {
        Layout::Projects => repo.root.join(INFRA),
        Layout::Free(_) => repo.root.clone(),
    };
    let is_new = |file: &PathBuf| changed.contains(file) && difference.old_text(file).is_err();
    let mut removed = BTreeMap::<&Path, Vec<PathBuf>>::new();
    for file in changed
        .iter()
        .filter(|file| file.starts_with(&base) && file.symlink_metadata().is_err())
    {
        if is_instance_file(file) {
            let old_text = difference.old_text(file).unwrap_or_default();
            let has_same_text = |new: &PathBuf| {
                std::fs::read_to_string(new).is_ok_and(|text| text.trim() == old_text.trim())
            };
            let successor = inventory.modules.iter().find(|module| {
                let files = module.variables.iter().filter_map(ValueSource::as_file);
                files
                    .map(|file| disk::tidy(&module.folder.join(file)))
                    .any(|new| is_instance_file(&new) && is_new(&new) && has_same_text(&new))
            });
            let name = format!("the instance of {}", repo.short(file).display());
            warn_of_state_left_behind(&name, successor);
        }
        if let Some(folder) = file.parent() {
            removed.entry(folder).or_default().push(file.clone());
        }
    }

    let cache = FolderCache::new(dialect, &repo.root);
    let was_root = |(folder, files): &(&&Path, &Vec<PathBuf>)| {
        let path = disk::relative(folder, &repo.root);
        let (mut modules, mut excluded) =
            (inventory.modules.iter(), inventory.details.excluded.iter());
        !modules.any(|module| module.folder == **folder)
            && !excluded.any(|glob| glob.covers(&path))
            && !dialect.code_files(files).is_empty()
    };
    let gone: Vec<_> = (removed.iter().filter(was_root))
        .map(|(folder, files)| cache.parse(folder, files, |file| difference.old_text(file)))
        .collect();
    for old in &gone {
        let had_state = old.has_backend() || old.path.join("terraform.tfstate").exists();
        if !had_state
            || inventory
                .modules
                .iter()
                .any(|module| has_state_of(module, old))
        {
            continue;
        }
        // A renamed folder is a new one that declares the same resources, or most of them.
        let old_blocks = old.blocks();
        let successor = inventory.modules.iter().find(|module| {
            let kept = module.code.blocks.intersection(&old_blocks).count();
            kept * 2 > old_blocks.len() && !gone.iter().any(|any| has_state_of(module, any)) && {
                let files = disk::list(&module.folder).unwrap_or_default().files;
                dialect.code_files(&files).into_iter().all(is_new)
            }
        });
        warn_of_state_left_behind(&disk::relative(&old.path, &base), successor);
    }
}

/// Whether `module` uses the state that the removed folder `old` used, as it may if the folder was
/// only moved.
fn has_state_of(module: &Module, old: &Folder) -> bool {
    let own = &module.code.backend.location;
    own.name().is_some()
        && (old.declared_place()).is_some_and(|then| then.name().is_some() && then.could_be(own))
}

fn warn_of_state_left_behind(old: &str, successor: Option<&Module>) {
    match successor.map(|module| &module.name) {
        Some(new) => warn(format_args!(
            "{old} seems to be renamed to {new}, but its state stayed behind, so {new} would create everything again; to keep the state, give {new} the old backend settings and workspace, in its code or in tfo.toml"
        )),
        None => warn(format_args!(
            "{old} is gone, but its state and resources aren't; put it back and run `tfo destroy` on it first"
        )),
    }
}
