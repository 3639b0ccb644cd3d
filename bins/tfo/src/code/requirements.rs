//! What `init` has to download for a module: its providers, and its modules from elsewhere.

use std::collections::BTreeSet;

use super::tree::Tree;

/// The providers and remote modules that a module needs. Each requirement is a string that is equal
/// for two modules that ask for the same thing.
#[derive(Default)]
pub(crate) struct Requirements {
    /// A provider's local name, and the requirement, with any source and version constraint.
    pub(super) providers: BTreeSet<(String, String)>,
    /// The source and version of each call to a module that isn't local.
    pub(super) modules: BTreeSet<String>,
}

impl Requirements {
    pub(super) fn find(tree: &Tree) -> Self {
        let mut found = Self::default();
        for folder in tree.parts.iter().map(|part| &part.folder) {
            for install in &folder.installs {
                let mut words = install.splitn(3, ' ');
                match (words.next(), words.next(), words.next()) {
                    (Some("module"), Some(name), Some(source)) => {
                        let is_remote = !folder.local_calls.contains_key(name);
                        found.modules.extend(is_remote.then(|| source.to_owned()));
                    }
                    (_, Some(name), _) => {
                        found.providers.extend([(name.to_owned(), install.clone())])
                    }
                    _ => {}
                }
            }
        }
        found
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.providers.is_empty() && self.modules.is_empty()
    }

    /// The requirements that may bring in a provider version which the lock file doesn't name.
    /// `locked` holds the provider types in that file. If it has any, the file is assumed to cover
    /// the providers of the remote modules too.
    pub(crate) fn unlocked(&self, locked: &BTreeSet<&str>) -> BTreeSet<String> {
        let providers = self
            .providers
            .iter()
            .filter(|(name, _)| !locked.contains(name.as_str()));
        let modules = self.modules.iter().filter(|_| locked.is_empty());
        providers
            .map(|(_, requirement)| requirement)
            .chain(modules)
            .cloned()
            .collect()
    }
}
