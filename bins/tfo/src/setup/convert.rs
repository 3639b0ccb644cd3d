//! Converts the `infra/` layout's `config.json` files to `tfo.toml`.

use std::collections::BTreeSet;

use hallpass_core::Result;

use super::toml_text::{pattern, patterns, quoted};
use crate::code::FolderCache;
use crate::repo::{INFRA, Invocation, Layout, Repository};

/// The top-level keys and the `[[modules]]` entries of a `tfo.toml` that gives the same modules, accounts
/// and order as the `infra/` layout does.
pub(super) fn as_manifest(repo: &Repository, invocation: &Invocation) -> Result<(String, String)> {
    let cache = FolderCache::new(invocation.dialect, &repo.root);
    let old = repo.layout.discover(&repo.root, &cache)?.modules;
    let new = Layout::Free(Box::default())
        .discover(&repo.root, &cache)?
        .modules;
    let [old_paths, new_paths] = [&old, &new].map(|found| {
        found
            .iter()
            .map(|module| module.path.as_str())
            .collect::<BTreeSet<_>>()
    });
    // Excluding a folder also excludes everything below it, so only a folder that contains none of
    // the existing modules can be excluded.
    let holds_none = |path: &&str| {
        *path != "."
            && !old_paths
                .iter()
                .any(|old| old.starts_with(&format!("{path}/")))
    };
    let lists = [
        ("include", &old_paths - &new_paths),
        (
            "exclude",
            (&new_paths - &old_paths)
                .into_iter()
                .filter(holds_none)
                .collect(),
        ),
    ];
    let top = lists
        .into_iter()
        .filter(|(_, paths)| !paths.is_empty())
        .map(|(key, paths)| format!("{key} = {}\n", patterns(paths)));
    let (mut entries, mut seen) = (String::new(), BTreeSet::new());
    for module in &old {
        if let Some(account) = module
            .service_account
            .as_ref()
            .filter(|_| seen.insert(&module.address[0]))
        {
            let keys = module.account_keys_as_toml();
            let project = quoted(&format!(
                "{INFRA}/{}/**",
                globset::escape(&module.address[0])
            ));
            entries += &format!(
                "\n[[modules]]\nmatch = {project}\nservice_account = {}\n",
                quoted(&account.to_string())
            );
            entries.extend(keys.iter().map(|(key, value)| format!("{key} = {value}\n")));
        }
        if let Some(after) = &module.after {
            entries += &format!(
                "\n[[modules]]\nmatch = {}\nafter = {}\n",
                pattern(&module.path),
                patterns(after.iter().map(|&other| old[other].path.as_str()))
            );
        }
    }
    Ok((top.collect(), entries))
}
