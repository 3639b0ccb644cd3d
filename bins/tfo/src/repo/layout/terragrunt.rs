//! Which folders Terragrunt runs. It supplies their backend and inputs, so running one without it
//! would create every resource again in another state.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::code::Folder;
use crate::code::terragrunt::{Source, is_unit_file};

/// The paths of the folders in `found` that Terragrunt runs, judging by the repository's `.hcl`
/// files.
pub(super) fn folders(
    found: &BTreeMap<String, Rc<Folder>>,
    hcl_files: &[PathBuf],
) -> BTreeSet<String> {
    let unit_files = hcl_files.iter().filter(|file| is_unit_file(file));
    let units: HashSet<_> = unit_files.filter_map(|file| file.parent()).collect();
    if units.is_empty() {
        return BTreeSet::new();
    }
    let sources: BTreeSet<_> = hcl_files
        .iter()
        .flat_map(|file| Source::all_in(file))
        .collect();
    let is_source = |folder: &Folder| sources.iter().any(|source| source.could_be(&folder.path));

    // For each parent folder, the number of its subfolders that are Terragrunt sources, minus the
    // number that aren't. If most are, their siblings probably are too.
    let mut majority = HashMap::<Option<&Path>, isize>::new();
    for folder in found.values() {
        *majority.entry(folder.path.parent()).or_default() +=
            if is_source(folder) { 1 } else { -1 };
    }
    let is_likely = |folder: &Folder| {
        is_source(folder)
            || units.contains(folder.path.as_path())
            || majority[&folder.path.parent()] > 0
    };
    let is_terragrunts = |folder: &Folder| {
        sources.contains(&Source::Folder(folder.path.clone()))
            || is_likely(folder) && !has_own_state(folder)
    };
    let theirs = found.iter().filter(|(_, folder)| is_terragrunts(folder));
    theirs.map(|(path, _)| path.clone()).collect()
}

/// Whether Terraform alone can find the folder's state.
fn has_own_state(folder: &Folder) -> bool {
    match folder.declared_place() {
        Some(location) => location.is_known(),
        None => ["terraform.tfstate", "terraform.tfstate.d"]
            .iter()
            .any(|name| folder.path.join(name).exists()),
    }
}
