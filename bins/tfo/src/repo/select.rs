//! From what was typed to the modules that run.

use std::collections::BTreeSet;

use hallpass_core::{Error, Result};

use super::{Estate, Graph, Repository, changed};
use crate::args::Selection;

impl Estate {
    pub(crate) fn select(
        &self,
        repo: &Repository,
        selection: &Selection,
    ) -> Result<BTreeSet<usize>> {
        let project = match selection
            .project
            .as_deref()
            .map(|name| name.trim_end_matches('/'))
        {
            Some(name) => Some(
                self.projects
                    .get_key_value(name)
                    .ok_or_else(|| self.unknown(name))?,
            ),
            None => self
                .projects
                .iter()
                .find(|(_, project)| repo.here.starts_with(&project.folder)),
        };
        let in_project = |name: &String| project.is_none_or(|(chosen, _)| chosen == name);
        // A bad config may hold edges, so it stops even a run that needs no account.
        for (_, project) in self.projects.iter().filter(|(name, _)| in_project(name)) {
            project.config.as_ref().map_err(Error::clone)?;
        }
        let mut selected: BTreeSet<_> = (0..self.modules.len())
            .filter(|&i| in_project(&self.modules[i].project))
            .collect();
        if selected.is_empty() {
            let place = project.map(|(name, _)| name.as_str()).unwrap_or_default();
            return Err(Error::invalid(
                format!("there are no root modules under infra/{place}"),
                "add a folder of .tf files to a project",
            ));
        }

        if let Some((name, project)) = project.filter(|_| !selection.paths.is_empty()) {
            let mut named = BTreeSet::new();
            for path in &selection.paths {
                let below = |base: &std::path::Path| {
                    let folder = base.join(path).canonicalize().ok()?;
                    let found: Vec<_> = selected
                        .iter()
                        .filter(|&&i| self.modules[i].folder.starts_with(&folder))
                        .collect();
                    (!found.is_empty()).then_some(found)
                };
                named.extend(
                    below(&project.folder)
                        .or_else(|| below(&repo.here))
                        .ok_or_else(|| {
                            Error::invalid(
                                format!(
                                    "the project {name} has no root module at `{}`",
                                    path.display()
                                ),
                                format!("see `tfo list {name}`"),
                            )
                        })?,
                );
            }
            selected = named;
        }
        if let Some(reference) = &selection.changed {
            let affected = self
                .graph
                .reversed()
                .closure(&changed::modules(self, repo, reference)?);
            selected.retain(|module| affected.contains(module));
        }
        Ok(selected)
    }

    fn unknown(&self, name: &str) -> Error {
        let known: Vec<_> = self.projects.keys().map(String::as_str).collect();
        let next_step = match known.as_slice() {
            [] => format!("create infra/{name}/config.json"),
            known => format!("use one of {}", known.join(", ")),
        };
        Error::invalid(format!("unknown project `{name}`"), next_step)
    }

    /// The graph that orders `selected`, and `selected` in that order.
    pub(crate) fn order(
        &self,
        selected: &BTreeSet<usize>,
        reverse: bool,
    ) -> Result<(Graph, Vec<usize>)> {
        let graph = self.graph.around(selected);
        let mut order = graph.order().map_err(|cycle| {
            let names: Vec<_> = cycle
                .iter()
                .map(|&module| self.modules[module].name.as_str())
                .collect();
            let cause = format!(
                "these modules each run after the next, in a cycle: {}",
                names.join(" -> ")
            );
            Error::invalid(
                cause,
                "remove one of the `terraform_remote_state` blocks or `depends_on` entries",
            )
        })?;
        order.retain(|module| selected.contains(module));
        if reverse {
            order.reverse();
        }
        Ok((if reverse { graph.reversed() } else { graph }, order))
    }

    /// Warns of whatever may hide an edge, and says whether any file was unreadable.
    pub(crate) fn warn_of_gaps(&self, selected: &BTreeSet<usize>) -> bool {
        let mut unreadable = BTreeSet::new();
        for module in selected.iter().map(|&index| &self.modules[index]) {
            unreadable.extend(module.unreadable.iter().map(Error::to_string));
            let config = self.projects[&module.project]
                .config
                .as_ref()
                .ok()
                .and_then(Option::as_ref);
            let path = module.name.split_once('/').map_or(".", |(_, path)| path);
            if !config
                .is_some_and(|config| config.depends_on.contains_key(std::path::Path::new(path)))
            {
                for state in &module.unresolved {
                    crate::warn(format_args!(
                        "{}: can't tell which module's state `terraform_remote_state.{state}` reads; list \"{path}\" under `depends_on` in config.json",
                        module.name
                    ));
                }
            }
        }
        unreadable.iter().for_each(crate::warn);
        !unreadable.is_empty()
    }
}
