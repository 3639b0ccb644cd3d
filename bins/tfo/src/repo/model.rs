//! Every root module of a repository, whatever its layout.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hallpass_core::{Error, Result};

use super::layout::{LayoutDetails, MANIFEST};
use super::{AccountConfig, Graph, data_dir};
use crate::args::Mode;
use crate::code::{Code, ValueSource, read_block_address};
use crate::warnings::short_list;

pub(crate) struct Inventory {
    /// Sorted by name. Everything else refers to a module by its index here.
    pub(crate) modules: Vec<Module>,
    pub(crate) graph: Graph,
    pub(crate) details: LayoutDetails,
}

pub(crate) struct Module {
    pub(crate) name: String,
    /// From the repository's root.
    pub(crate) path: String,
    /// Canonical. Its instances share it.
    pub(crate) folder: PathBuf,
    /// The arguments that select it from the repository's root, quoted for a shell.
    pub(crate) address: String,
    /// The service account to run it as, or an error that says how to configure one.
    pub(crate) account: Result<AccountConfig>,
    /// The `mode` in its config.
    pub(crate) mode: Option<Mode>,
    /// Why it might use Google, as a phrase such as "has a gcs backend".
    pub(crate) google_use: Option<&'static str>,
    /// Terraform's data folder, usually `.terraform`, as a path from the module's folder.
    pub(crate) data_dir: PathBuf,
    /// Set when running Terraform with that data folder would be unsafe.
    pub(crate) data_dir_fault: Option<Error>,
    pub(crate) workspace: String,
    /// Whether its config names the workspace, which `tfo` then creates if it is missing.
    pub(crate) owns_workspace: bool,
    /// The variables from its config. A later source overrides an earlier one.
    pub(crate) variables: Vec<ValueSource>,
    pub(crate) backend_config: Vec<ValueSource>,
    pub(crate) is_protected: bool,
    pub(crate) code: Code,
    /// An edge for each state of another module that it reads, or may read.
    pub(crate) upstream: Vec<Edge>,
    /// The names of the blocks that read a state whose owner is only guessed.
    pub(crate) unresolved: BTreeSet<String>,
    /// The modules that its config says it runs after. `None` when `after` isn't set.
    pub(super) after: Option<BTreeSet<usize>>,
    /// The modules that its config says it doesn't run after, whatever it reads.
    pub(super) not_after: BTreeSet<usize>,
    pub(super) order_advice: String,
    /// Whether it is one of several runs of its folder, such as `app@prod`.
    pub(crate) is_instance: bool,
    pub(super) declares_inputs: bool,
    /// Warnings to show whenever it is selected.
    pub(super) notes: Vec<String>,
}

/// A dependency: one module, the reader, reads a state that belongs to the module `owner`.
pub(crate) struct Edge {
    pub(crate) owner: usize,
    /// The index in the reader's [`reads`](crate::code::Code::reads). It is `None` for an edge that
    /// only affects the order of modules. That is so when the read is of another workspace, or
    /// appears only in the reader's state and not in its code.
    pub(crate) read: Option<usize>,
    pub(crate) is_guess: bool,
}

impl Module {
    pub(crate) fn data_folder(&self) -> PathBuf {
        self.folder.join(&self.data_dir)
    }

    pub(crate) fn has_usual_data_dir(&self) -> bool {
        self.data_dir == Path::new(data_dir::USUAL)
    }

    /// The unresolved reads to warn of. Setting `after` silences them.
    pub(crate) fn doubts(&self) -> impl Iterator<Item = &String> {
        self.unresolved.iter().filter(|_| self.after.is_none())
    }
}

impl Inventory {
    pub(crate) fn names<'a>(&self, modules: impl IntoIterator<Item = &'a usize>) -> Vec<&str> {
        modules
            .into_iter()
            .map(|&index| self.modules[index].name.as_str())
            .collect()
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.modules
            .binary_search_by(|module| module.name.as_str().cmp(name))
            .ok()
    }

    /// Makes `module` run after `earlier`, whatever its code says.
    pub(crate) fn add_edge(&mut self, module: usize, earlier: usize) {
        self.graph.add(module, earlier);
    }

    /// The folders in which tokens may have been written.
    pub(crate) fn token_folders(&self) -> impl Iterator<Item = &Path> {
        self.details
            .projects
            .values()
            .map(|project| project.folder.as_path())
    }

    /// An acyclic dependency graph for running `selected`, and those modules in the order in which
    /// to run them.
    pub(crate) fn order(&self, selected: &BTreeSet<usize>, reverse: bool) -> (Graph, Vec<usize>) {
        let graph = self.graph.without_cycles(selected);
        let mut order = graph.order();
        order.retain(|module| selected.contains(module));
        if reverse {
            order.reverse();
        }
        (if reverse { graph.reversed() } else { graph }, order)
    }

    /// Fails if some of the `selected` modules form a cycle, since there is then no correct order
    /// in which to change them.
    pub(crate) fn refuse_cycle(&self, selected: &BTreeSet<usize>) -> Result<()> {
        let cycles = self.graph.within(selected).cycles(selected);
        cycles
            .first()
            .map_or(Ok(()), |cycle| Err(self.cycle_error(cycle)))
    }

    fn cycle_error(&self, cycle: &[usize]) -> Error {
        let names = self.names(cycle).join(" -> ");
        Error::invalid(
            format!("these modules each run after the next, in a cycle: {names}"),
            format!(
                "apply or destroy only some of them at a time, or drop an edge with `not_after` in {MANIFEST}"
            ),
        )
    }

    /// Whether `module` has no backend block although another module has a remote backend.
    pub(crate) fn lacks_backend(&self, module: &Module) -> bool {
        !module.code.backend.is_declared()
            && self
                .modules
                .iter()
                .any(|other| !other.code.backend.is_local)
    }

    /// Prints the warnings about `selected`: ignored files, cycles and guessed edges. Returns whether any
    /// file of their code couldn't be read.
    pub(crate) fn warn_of_gaps(&self, selected: &BTreeSet<usize>) -> bool {
        let modules = || selected.iter().map(|&index| &self.modules[index]);
        let notes = self.details.notes.iter();
        notes
            .filter(|(folder, _)| modules().any(|module| module.folder.starts_with(folder)))
            .for_each(|(_, note)| crate::warnings::warn(note));
        for cycle in self.graph.cycles(selected) {
            crate::warnings::warn(self.cycle_error(&cycle));
        }
        for module in modules() {
            module.notes.iter().for_each(crate::warnings::warn);
            let doubts: Vec<_> = module
                .doubts()
                .map(|name| format!("`{}`", read_block_address(name)))
                .collect();
            if !doubts.is_empty() {
                crate::warnings::warn(format_args!(
                    "{}: can't tell which module's state {} {}; {}",
                    module.name,
                    short_list(&doubts),
                    if doubts.len() == 1 { "reads" } else { "read" },
                    module.order_advice
                ));
            }
        }
        let unreadable: BTreeSet<_> = modules()
            .flat_map(|module| &module.code.unreadable)
            .map(Error::to_string)
            .collect();
        unreadable.iter().for_each(crate::warnings::warn);
        !unreadable.is_empty()
    }
}
