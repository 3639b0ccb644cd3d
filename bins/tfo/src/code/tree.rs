//! The tree of module calls below a root module, including the modules that `init` has downloaded.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::Deserialize;

use super::{Folder, FolderCache, source};

/// Each folder appears once in `parts`, however often it is called. The root module is first.
pub(super) struct Tree {
    pub(super) parts: Vec<Part>,
    pub(super) awaits_downloads: bool,
}

pub(super) struct Part {
    pub(super) folder: Rc<Folder>,
    pub(super) is_local: bool,
    /// Whether it, or any module below it, reads a state.
    pub(super) leads_to_states: bool,
    children: BTreeMap<String, usize>,
    /// The module's key in Terraform's `modules.json`: the names of the `module` blocks that lead
    /// to it, joined by dots. For a folder that is called several times, it is the first one found.
    key: String,
}

impl Tree {
    pub(super) fn grow(cache: &FolderCache, root: &Path, data_dir: &Path) -> Self {
        let part = |path: &Path, is_local, key| Part {
            folder: cache.folder(path),
            is_local,
            leads_to_states: false,
            children: BTreeMap::new(),
            key,
        };
        let mut tree = Self {
            parts: vec![part(root, true, String::new())],
            awaits_downloads: false,
        };
        let mut known = HashMap::from([(root.to_owned(), 0)]);
        let (mut fetched, mut callers) = (None, vec![Vec::new()]);
        let mut next = 0;
        while let Some(parent) = tree.parts.get(next) {
            let (folder, is_local, parent_key) =
                (parent.folder.clone(), parent.is_local, parent.key.clone());
            for name in folder.calls.keys() {
                let key: String = format!("{parent_key}.{name}")
                    .trim_start_matches('.')
                    .chars()
                    .take(1024)
                    .collect();
                let local = folder.local_calls.get(name);
                let Some(path) = local.or_else(|| {
                    fetched
                        .get_or_insert_with(|| downloads(root, data_dir))
                        .get(&key)
                }) else {
                    tree.awaits_downloads = true;
                    continue;
                };
                let child = *known.entry(path.clone()).or_insert_with(|| {
                    tree.parts
                        .push(part(path, is_local && local.is_some(), key));
                    callers.push(Vec::new());
                    tree.parts.len() - 1
                });
                tree.parts[next].children.insert(name.clone(), child);
                callers[child].push(next);
            }
            next += 1;
        }
        let mut leading: Vec<_> = (0..next)
            .filter(|&part| !tree.parts[part].folder.states.is_empty())
            .collect();
        while let Some(part) = leading.pop() {
            tree.parts[part].leads_to_states = true;
            leading.append(&mut callers[part]);
        }
        tree
    }

    pub(super) fn child(&self, part: usize, call: &str) -> Option<usize> {
        self.parts[part].children.get(call).copied()
    }
}

/// The text of the file in which `init` lists the modules that it has installed.
pub(super) fn manifest(data_dir: &Path) -> Option<String> {
    let path = data_dir.join("modules/modules.json");
    source::read(&path, &path).ok()
}

/// Where `init` put each module, by its key.
fn downloads(root: &Path, data_dir: &Path) -> HashMap<String, PathBuf> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Manifest {
        modules: Vec<Entry>,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Entry {
        key: String,
        dir: PathBuf,
    }
    let manifest = manifest(data_dir).and_then(|text| serde_json::from_str::<Manifest>(&text).ok());
    let entries = manifest.into_iter().flat_map(|manifest| manifest.modules);
    entries
        .filter_map(|entry| Some((entry.key, root.join(entry.dir).canonicalize().ok()?)))
        .collect()
}
