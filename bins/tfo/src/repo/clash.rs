//! Modules that would undo each other's work, since they have one state or one data folder.

use std::collections::{BTreeMap, BTreeSet};

use hallpass_core::Error;

use super::{Inventory, Module};
use crate::code::shared_state;
use crate::disk;

pub(crate) struct Clash {
    pub(crate) error: Error,
    /// Whether it stops the whole `apply`. That is false for a shared state, which is checked
    /// separately for each module.
    pub(crate) is_fatal: bool,
}

impl Inventory {
    /// Groups the modules by `key`, and returns the groups that have more than one module.
    fn sharing<K: Ord>(&self, key: impl Fn(&Module) -> Option<K>) -> BTreeMap<K, Vec<usize>> {
        let mut groups = BTreeMap::<K, Vec<usize>>::new();
        for (index, module) in self.modules.iter().enumerate() {
            key(module)
                .into_iter()
                .for_each(|key| groups.entry(key).or_default().push(index));
        }
        groups.retain(|_, group| group.len() > 1);
        groups
    }

    pub(crate) fn sharing_state(&self) -> BTreeMap<String, Vec<usize>> {
        self.sharing(|module| module.code.backend.state.clone())
    }

    /// The clashes that involve at least one of the `selected` modules.
    pub(crate) fn clashes(&self, selected: &BTreeSet<usize>) -> Vec<Clash> {
        let taken = |group: &[usize]| {
            group
                .iter()
                .filter(|index| selected.contains(index))
                .count()
        };
        let folders = self.sharing(|module| Some(disk::real(&module.data_folder())));
        let folders =
            folders
                .iter()
                .filter(|(_, group)| taken(group) > 0)
                .map(|(folder, group)| {
                    let cause = format!(
                        "{} have one data folder, {}, and so one backend",
                        self.names(group).join(" and "),
                        folder.display()
                    );
                    Clash {
                        error: Error::invalid(cause, "remove the link, or change TF_DATA_DIR"),
                        is_fatal: true,
                    }
                });
        let states = self.sharing_state();
        let states = states.iter().filter(|(_, group)| taken(group) > 0);
        folders
            .chain(states.map(|(state, group)| Clash {
                error: shared_state(&self.names(group), state),
                is_fatal: false,
            }))
            .collect()
    }
}
