//! Finds the modules that own a state which some module reads.

use std::collections::HashMap;

use super::Module;
use crate::code::{Read, StateLocation};
use crate::disk;

/// How a read was matched to its owners, from the surest way to the least sure.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Match {
    Exact,
    /// The state is the owner's, but in a workspace that isn't selected.
    OtherWorkspace,
    /// The reader's own state records that it read this state at its last apply.
    Recorded,
    /// The state's name is the same, and a bucket is unknown or a placeholder.
    ByName,
    /// The known parts of the state's name fit.
    Possible,
    /// Nothing is known about the state that is read. The owner could be any module that doesn't
    /// itself have such an unknown read.
    Any,
}

/// An index of the modules by their states.
pub(super) struct Owners<'a> {
    modules: &'a [Module],
    by_name: HashMap<(&'a str, &'a str), Vec<usize>>,
    by_location: HashMap<&'a StateLocation, Vec<usize>>,
    /// The modules whose state has no name until `init` is given one.
    unnamed: Vec<usize>,
    /// The modules for which something is known about every state that they read.
    resolved: Vec<usize>,
}

impl<'a> Owners<'a> {
    pub(super) fn new(modules: &'a [Module]) -> Self {
        let mut owners = Self {
            modules,
            by_name: HashMap::new(),
            by_location: HashMap::new(),
            unnamed: Vec::new(),
            resolved: Vec::new(),
        };
        for (index, module) in modules.iter().enumerate() {
            let backend = &module.code.backend;
            if let Some(name) = backend.location.name() {
                owners.by_name.entry(name).or_default().push(index);
            }
            owners
                .by_location
                .entry(&backend.location)
                .or_default()
                .push(index);
            if backend.reach.name().is_none() {
                owners.unnamed.push(index);
            }
            if module
                .code
                .reads
                .iter()
                .all(|read| !read.location.is_vague())
            {
                owners.resolved.push(index);
            }
        }
        owners
    }

    /// Like [`Self::of`], but narrows the candidates for a `tfe_outputs` block whose workspace is
    /// unknown. Such a block can read only from HCP Terraform. A module that picks its workspaces
    /// by tags is only ever matched by a workspace's name, so it is left out too.
    pub(super) fn of_read(&self, read: &Read) -> (Match, Vec<usize>) {
        let (how, mut found) = self.of(&read.location);
        if how == Match::Any && read.is_tfe_outputs() {
            found.retain(|&owner| {
                let backend = &self.modules[owner].code.backend;
                read.location.could_be(&backend.reach) && !backend.other_workspaces.are_tagged()
            });
        }
        (how, found)
    }

    /// The modules that own the state at `location`, or may.
    pub(super) fn of(&self, location: &StateLocation) -> (Match, Vec<usize>) {
        if location.is_vague() {
            return (Match::Any, self.resolved.clone());
        }
        let fits = |owner: &usize| location.could_be(&self.modules[*owner].code.backend.reach);
        let Some(name) = location.name() else {
            let mut found: Vec<_> = (0..self.modules.len()).filter(fits).collect();
            found.extend(self.by_workspace_key(location));
            found.extend(self.by_workspace_name(location));
            found.sort();
            found.dedup();
            return (Match::Possible, found);
        };
        if let Some(exact) = self
            .by_location
            .get(location)
            .filter(|_| location.is_known())
        {
            return (Match::Exact, exact.clone());
        }
        let named: Vec<_> = self
            .by_name
            .get(&name)
            .into_iter()
            .flatten()
            .copied()
            .filter(fits)
            .collect();
        if !named.is_empty() {
            return (Match::ByName, named);
        }
        match self.by_workspace_key(location).as_slice() {
            [] => {
                let mut found = self.by_workspace_name(location);
                found.extend(self.unnamed.iter().copied().filter(fits));
                (Match::Possible, found)
            }
            &[only] => (Match::OtherWorkspace, vec![only]),
            several => (Match::Possible, several.to_vec()),
        }
    }

    /// Whether `owners`, found as `how`, may be the wrong modules.
    pub(super) fn is_guess(&self, how: Match, owners: &[usize]) -> bool {
        let location = |owner: &usize| &self.modules[*owner].code.backend.location;
        let differ = owners
            .array_windows()
            .any(|[one, other]| location(one) != location(other));
        how > Match::ByName || how == Match::ByName && differ
    }

    /// The modules that may run in any workspace. That excludes an instance whose config names its
    /// workspace.
    fn in_any_workspace(&self) -> impl Iterator<Item = (usize, &Module)> {
        let modules = self.modules.iter().enumerate();
        modules.filter(|(_, module)| !(module.is_instance && module.owns_workspace))
    }

    fn by_workspace_key(&self, location: &StateLocation) -> Vec<usize> {
        self.in_any_workspace()
            .filter(|(_, module)| module.code.backend.other_workspaces.include_key(location))
            .map(|(index, _)| index)
            .collect()
    }

    /// Among the modules that pick HCP Terraform workspaces by tags, those that best match the
    /// workspace name in `location`.
    fn by_workspace_name(&self, location: &StateLocation) -> Vec<usize> {
        if !location.is_remote() {
            return Vec::new();
        }
        let rank = |(index, module): (usize, &Module)| {
            let workspaces = &module.code.backend.other_workspaces;
            Some((
                workspaces.rank_name(location, &disk::file_name(&module.folder))?,
                index,
            ))
        };
        let ranked: Vec<_> = self.in_any_workspace().filter_map(rank).collect();
        let best = ranked.iter().map(|(rank, _)| *rank).max();
        let best_ranked = ranked.into_iter().filter(|(rank, _)| Some(*rank) == best);
        best_ranked.map(|(_, index)| index).collect()
    }
}
