//! Which modules a change to files touches.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use hallpass_core::Result;

use super::{Estate, Repository, config, git, list};
use crate::token::GENERATED;

/// The modules whose own files, local modules or project config differ from `reference`.
pub(super) fn modules(
    estate: &Estate,
    repo: &Repository,
    reference: &str,
) -> Result<BTreeSet<usize>> {
    let mut users: HashMap<&Path, Vec<usize>> = HashMap::new();
    // Files that modules use from outside their folders.
    let mut shared: HashMap<_, Vec<usize>> = HashMap::new();
    for (index, module) in estate.modules.iter().enumerate() {
        for folder in module.children.iter().chain([&module.folder]) {
            users.entry(folder).or_default().push(index);
            let links = list(folder)
                .unwrap_or_default()
                .files
                .into_iter()
                .filter(|file| file.is_symlink());
            for target in links.filter_map(|link| link.canonicalize().ok()) {
                shared.entry(target).or_default().push(index);
            }
        }
        shared
            .entry(estate.projects[&module.project].folder.join(config::NAME))
            .or_default()
            .push(index);
    }
    let files = git::changed_files(&repo.root, reference)?;
    // A file belongs to the nearest module above it, which covers templates in a subfolder.
    let touched = files
        .iter()
        .filter(|file| !is_output(file))
        .flat_map(|file| {
            let owner = file.ancestors().find_map(|folder| users.get(folder));
            shared.get(file).into_iter().chain(owner)
        });
    Ok(touched.flatten().copied().collect())
}

/// What running Terraform leaves behind, in case git doesn't ignore it.
fn is_output(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    GENERATED.contains(&name.as_ref())
        || name.contains(".tfstate")
        || file.iter().any(|part| part == ".terraform")
}
