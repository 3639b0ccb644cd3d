//! Turns the paths and flags on the command line into the set of modules to run.

use std::collections::BTreeSet;
use std::path::Path;

use hallpass_core::{Error, Result};

use super::layout::{INFRA, Layout, MANIFEST};
use super::{Graph, Inventory, Repository, changed};
use crate::code::Dialect;
use crate::disk;
use crate::warnings::short_list;

#[derive(Default)]
pub(crate) struct Selection {
    pub(crate) words: Vec<String>,
    /// Whether a folder stands for itself alone, and not for those below it too.
    pub(crate) is_exact: bool,
    /// The git ref to compare with. An empty one means the merge base with the main branch.
    pub(crate) changed: Option<String>,
    /// Whether to add all that run after the selected modules.
    pub(crate) dependents: bool,
    /// Whether to add all that the selected modules run after.
    pub(crate) dependencies: bool,
    /// Whether to fail if `dependents` or `dependencies` would add a module only because of a
    /// guessed dependency.
    pub(crate) refuses_guesses: bool,
}

pub(crate) struct Selected {
    pub(crate) modules: BTreeSet<usize>,
    /// When no path was given, the selected modules that are outside the current folder.
    pub(crate) unasked: BTreeSet<usize>,
}

impl Repository {
    pub(crate) fn select(
        &self,
        inventory: &Inventory,
        selection: &Selection,
        dialect: Dialect,
    ) -> Result<Selected> {
        let words = selection.words.as_slice();
        if words.iter().any(|word| word.trim().is_empty()) {
            return Err(Error::invalid(
                "an argument is empty",
                "name a folder, or check the variable that should have held one",
            ));
        }
        let mut modules = match self.layout {
            Layout::Projects => self.in_projects(inventory, words)?,
            Layout::Free(_) if words.is_empty() => self.named(inventory, &[".".to_owned()])?,
            Layout::Free(_) => self.named(inventory, words)?,
        };
        if selection.is_exact {
            modules = self.exactly(inventory, words, &modules)?;
        }
        if let Some(reference) = &selection.changed {
            let affected = inventory.graph.reversed().closure(&changed::modules(
                self, inventory, reference, &modules, dialect,
            )?);
            modules.retain(|module| affected.contains(module));
        }
        let is_unasked = |index: &&usize| {
            words.is_empty()
                && !self
                    .root
                    .join(&inventory.modules[**index].path)
                    .starts_with(&self.here)
                && !inventory.modules[**index].folder.starts_with(&self.here)
        };
        let unasked = modules.iter().filter(is_unasked).copied().collect();
        if selection.dependents || selection.dependencies {
            modules = with_related(inventory, selection, &modules)?;
            check_projects(inventory, &modules)?;
        }
        Ok(Selected { modules, unasked })
    }

    /// For `--only`: those of `modules` whose own folder is among `words`. In the `infra/` layout, a path
    /// may start at the project.
    fn exactly(
        &self,
        inventory: &Inventory,
        words: &[String],
        modules: &BTreeSet<usize>,
    ) -> Result<BTreeSet<usize>> {
        let project = words
            .first()
            .and_then(|first| inventory.details.projects.get(first.trim_end_matches('/')));
        let (paths, current) = (&words[usize::from(project.is_some())..], [".".to_owned()]);
        let bases = project
            .map(|project| &project.folder)
            .into_iter()
            .chain([&self.here]);
        let mut folders = BTreeSet::new();
        for path in if paths.is_empty() { &current } else { paths } {
            folders.extend(
                bases
                    .clone()
                    .find_map(|base| base.join(path).canonicalize().ok()),
            );
        }
        let is_named = |index: &&usize| {
            let module = &inventory.modules[**index];
            folders.contains(&module.folder)
                || module.is_instance
                    && paths.iter().any(|path| {
                        path.contains('@')
                            && module.name.ends_with(path.trim_start_matches(['.', '/']))
                    })
        };
        let exact: BTreeSet<_> = modules.iter().filter(is_named).copied().collect();
        if exact.is_empty() {
            Err(Error::invalid(
                "with --only, no folder that is named is itself a root module",
                "name one, or leave --only out",
            ))
        } else {
            Ok(exact)
        }
    }

    /// The modules that `word` selects from the folder `base`: all at or below a path, or one `PATH@INSTANCE`.
    fn at(&self, inventory: &Inventory, base: &Path, word: &str) -> BTreeSet<usize> {
        let (written, real) = (
            disk::tidy(&base.join(word)),
            base.join(word).canonicalize().ok(),
        );
        let path = disk::relative(&written, &self.root);
        let is_there = |index: &usize| {
            let module = &inventory.modules[*index];
            module.name == path && module.is_instance
                || real.as_ref().is_some_and(|real| {
                    module.folder.starts_with(real)
                        || self.root.join(&module.path).starts_with(real)
                })
        };
        (0..inventory.modules.len()).filter(is_there).collect()
    }

    /// Each word is a path from the current folder, or an instance's name.
    fn named(&self, inventory: &Inventory, words: &[String]) -> Result<BTreeSet<usize>> {
        let mut named = BTreeSet::new();
        for word in words {
            let mut found = self.at(inventory, &self.here, word);
            if found.is_empty() {
                // `@prod` and `.@prod` are that instance of the current folder.
                let own = word
                    .trim_start_matches('.')
                    .strip_prefix('@')
                    .map(|name| format!("{}@{name}", disk::relative(&self.here, &self.root)));
                found.extend(
                    inventory
                        .find(own.as_ref().unwrap_or(word))
                        .filter(|&index| inventory.modules[index].is_instance),
                );
            }
            if found.is_empty() {
                return Err(self.nothing_at(inventory, word));
            }
            named.extend(found);
        }
        Ok(named)
    }

    /// Why the code in or below `folder` doesn't run, if there is any.
    pub(crate) fn why_no_roots(&self, inventory: &Inventory, folder: &Path) -> Option<String> {
        let left_out = inventory.details.left_out.iter();
        let below = left_out.filter(|(path, _)| self.root.join(path).starts_with(folder));
        let (path, reason) = below.min_by_key(|(_, reason)| **reason)?;
        Some(reason.advice(path))
    }

    fn nothing_at(&self, inventory: &Inventory, word: &str) -> Error {
        let folder = disk::real(&self.here.join(word));
        let next_step = match self.why_no_roots(inventory, &folder) {
            Some(advice) => advice,
            None if inventory.modules.is_empty() => {
                "run this in a repository of Terraform code".to_owned()
            }
            None => format!(
                "paths start at the current folder, and `tfo list` in {} shows them all",
                self.root.display()
            ),
        };
        match word {
            "." => Error::invalid(
                format!(
                    "there are no root modules in or below {}",
                    self.here.display()
                ),
                next_step,
            ),
            _ => Error::invalid(format!("there is no root module at `{word}`"), next_step),
        }
    }

    /// Selects in the `infra/` layout, where `words` is a project and paths within it, or only paths.
    fn in_projects(&self, inventory: &Inventory, words: &[String]) -> Result<BTreeSet<usize>> {
        let projects = &inventory.details.projects;
        let (project, paths) = match words {
            [] => (
                projects
                    .iter()
                    .find(|(_, project)| self.here.starts_with(&project.folder)),
                words,
            ),
            [first, paths @ ..]
                if let Some(project) = projects.get_key_value(first.trim_end_matches('/')) =>
            {
                (Some(project), paths)
            }
            [first, ..] if self.here.join(first).is_dir() => {
                let named = self.named(inventory, words)?;
                return check_projects(inventory, &named).map(|()| named);
            }
            [first, ..] => return Err(unknown_project(inventory, first.trim_end_matches('/'))),
        };
        let is_taken = |name: &str| project.is_none_or(|(chosen, _)| chosen == name);
        let mut taken = projects.iter().filter(|(name, _)| is_taken(name));
        taken.try_for_each(|(_, project)| project.check())?;
        let all: BTreeSet<_> = (0..inventory.modules.len())
            .filter(|&index| is_taken(project_of(inventory, index)))
            .collect();
        if all.is_empty() {
            let place = project.map(|(name, _)| name.as_str()).unwrap_or_default();
            return Err(Error::invalid(
                format!("there are no root modules under {INFRA}/{place}"),
                self.why_no_roots(inventory, &self.root.join(INFRA).join(place))
                    .unwrap_or("add a folder of .tf files to a project".to_owned()),
            ));
        }
        let Some((name, project)) = project.filter(|_| !paths.is_empty()) else {
            return Ok(all);
        };
        let mut named = BTreeSet::new();
        for path in paths {
            let found = [&project.folder, &self.here]
                .into_iter()
                .map(|base| &self.at(inventory, base, path) & &all)
                .find(|found| !found.is_empty());
            named.extend(found.ok_or_else(|| {
                Error::invalid(
                    format!("the project {name} has no root module at `{path}`"),
                    format!("see `tfo list {name}`"),
                )
            })?);
        }
        Ok(named)
    }
}

/// `modules`, with their dependents, their dependencies or both.
fn with_related(
    inventory: &Inventory,
    selection: &Selection,
    modules: &BTreeSet<usize>,
) -> Result<BTreeSet<usize>> {
    let related = |graph: &Graph| {
        let mut all = modules.clone();
        if selection.dependents {
            all.extend(graph.reversed().closure(modules));
        }
        if selection.dependencies {
            all.extend(graph.closure(modules));
        }
        all
    };
    let all = related(&inventory.graph);
    let guessed = &all - &related(&inventory.graph_without_guesses());
    if selection.refuses_guesses && !guessed.is_empty() {
        let names = short_list(&inventory.names(&guessed));
        return Err(Error::invalid(
            format!("nothing was changed: only a guessed edge leads to {names}"),
            format!(
                "name each one that should be destroyed too, or settle its order with `after` or `not_after` in {MANIFEST}"
            ),
        ));
    }
    Ok(all)
}

/// In the `infra/` layout, a module's name starts with its project's.
fn project_of(inventory: &Inventory, module: usize) -> &str {
    inventory.modules[module]
        .name
        .split('/')
        .next()
        .unwrap_or_default()
}

fn check_projects(inventory: &Inventory, modules: &BTreeSet<usize>) -> Result<()> {
    let project = |&module: &usize| {
        inventory
            .details
            .projects
            .get(project_of(inventory, module))
    };
    modules
        .iter()
        .filter_map(project)
        .try_for_each(|project| project.check())
}

fn unknown_project(inventory: &Inventory, name: &str) -> Error {
    let known: Vec<_> = inventory
        .details
        .projects
        .keys()
        .map(String::as_str)
        .collect();
    let next_step = match known.as_slice() {
        [] => format!("create {INFRA}/{name}/config.json"),
        known => format!("use one of {}", known.join(", ")),
    };
    Error::invalid(format!("unknown project `{name}`"), next_step)
}
