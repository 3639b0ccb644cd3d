//! Gathers the facts about a module's state that `decision::decide` needs.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use hallpass_core::{Error, Result};

use super::recovery;
use crate::code::Record;
use crate::decision::{self, Decision, Facts, Init, Operation, Permit, Redirect, Sharer, Sharing};
use crate::disk;
use crate::repo::{Inventory, Module};
use crate::request::Task;
use crate::sync::locked;
use crate::terraform::{Options, StateFile};

/// Tracks which module uses which state during a run, including what the code alone doesn't show.
pub(super) struct Claims {
    selected: BTreeSet<String>,
    /// For each state, the first module of this run that was found to use it. Some states are known
    /// only after the module's `init` has run.
    first_user: Mutex<HashMap<String, String>>,
    /// The real resources that each module's local state file listed when the run first looked.
    local_resources: OnceLock<HashMap<String, BTreeSet<String>>>,
}

impl Claims {
    pub(super) fn new(inventory: &Inventory, selected: &BTreeSet<usize>) -> Self {
        let names = inventory.names(selected).into_iter().map(str::to_owned);
        Self {
            selected: names.collect(),
            first_user: Mutex::default(),
            local_resources: OnceLock::new(),
        }
    }
}

/// A module, with the context that is needed to decide whether a command may change its state.
#[derive(Clone, Copy)]
pub(super) struct DecisionContext<'a> {
    pub(super) task: &'a Task,
    pub(super) inventory: &'a Inventory,
    pub(super) claims: &'a Claims,
    pub(super) module: &'a Module,
}

impl<'a> DecisionContext<'a> {
    /// The facts about the task's own command, as they stand now.
    pub(super) fn facts(self, operation: Operation<'a>) -> Facts<'a> {
        let module = self.module;
        let backend = &module.code.backend;
        let (state, conflict) =
            backend.resolve(&module.data_folder(), &module.workspace, &module.folder);
        // With `-state`, the file that it names is the one that must not be shared.
        let written = self.named_files().next().map(|(_, file)| file);
        Facts {
            global_options: &self.task.command.global,
            conflict,
            redirect: self.redirect(state.as_deref()),
            sharers: self.sharers(written.as_deref().or(state.as_deref())),
            unsaved_state: recovery::unsaved_state(module),
            state,
            ..self.bare_facts(operation)
        }
    }

    fn bare_facts(self, operation: Operation<'a>) -> Facts<'a> {
        Facts {
            module: &self.module.name,
            address: &self.module.address,
            global_options: &[],
            is_protected: self.module.is_protected,
            state: self.module.code.backend.state.clone(),
            conflict: None,
            redirect: None,
            sharers: Vec::new(),
            unsaved_state: None,
            operation,
        }
    }

    /// Warns if the backend that `init` recorded conflicts with the module's code. This is for a
    /// read-only command, which isn't refused but would show the wrong state.
    pub(super) fn warn_of_conflict(self) {
        let (module, backend) = (self.module, &self.module.code.backend);
        let (_, conflict) =
            backend.resolve(&module.data_folder(), &module.workspace, &module.folder);
        if let Some(conflict) = conflict {
            crate::warnings::warn(conflict.error(&module.name, &module.address));
        }
    }

    /// Decides on an `init`, be it the task's own command or one that `tfo` runs before that.
    pub(super) fn permit_init(self) -> Result<Permit> {
        let (task, module) = (self.task, self.module);
        let is_requested = task.command.is_init();
        let options: &Options = match is_requested {
            true => &task.command.options,
            false => &task.init_options,
        };
        // Without `-force-copy` Terraform asks before it copies, and it has no stdin to ask on.
        let migrates = options.is_on("force-copy") && !task.is_check;
        let backend = &module.code.backend;
        let state = backend.state.as_deref();
        let source = migrates.then(|| self.initialised_backend()).flatten();
        let copies = (source.as_ref())
            .map(|source| source.state(&module.workspace, &module.folder))
            .filter(|source| Some(source.as_str()) != state);
        let mut facts = self.bare_facts(Operation::Init(Init {
            source_owner: source.and_then(|source| self.user_of(&source)),
            copies,
            is_requested,
        }));
        if is_requested {
            facts.global_options = &task.command.global;
            facts.redirect = self.other_folder();
        }
        if migrates {
            facts.sharers = Vec::from_iter(self.user_of(&backend.resolved).map(|module| Sharer {
                module,
                sharing: Sharing::Unselected,
            }));
        }
        permit_without_plan(&facts)
    }

    /// Decides on a command such as `import` or `state rm`.
    pub(super) fn permit_edit(self, can_remove: bool) -> Result<Permit> {
        let verb = &self.task.command.verb;
        permit_without_plan(&self.facts(Operation::Edit { verb, can_remove }))
    }

    /// The backend that the module's folder is set up for: that of the last `init`, else a local one.
    pub(super) fn initialised_backend(self) -> Option<Record> {
        let folder = &self.module.folder;
        let has_local_state = ["terraform.tfstate", "terraform.tfstate.d"]
            .iter()
            .any(|name| folder.join(name).exists());
        let local = has_local_state.then(|| Record {
            kind: "local".to_owned(),
            config: serde_json::Map::new(),
        });
        let record = Record::read(&self.module.data_folder()).filter(Record::names_a_store);
        record.or(local)
    }

    /// Another module that has a state in `backend`. A migration copies every workspace, so any
    /// workspace counts. The exception is this folder's instances in other workspaces, which are
    /// meant to migrate together with this one.
    pub(super) fn user_of(self, backend: &Record) -> Option<&'a str> {
        let own = self.module;
        let mut others = (self.others())
            .filter(|other| other.folder != own.folder || other.workspace == own.workspace);
        let user = others.find(|other| {
            let state = Some(backend.state(&other.workspace, &own.folder));
            let theirs = &other.code.backend;
            let is_meant = !theirs.is_named_by_run || self.claims.selected.contains(&other.name);
            theirs.own_state == state || is_meant && theirs.state == state
        });
        user.map(|other| other.name.as_str())
    }

    fn others(self) -> impl Iterator<Item = &'a Module> {
        let modules = self.inventory.modules.iter();
        modules.filter(move |other| other.name != self.module.name)
    }

    /// Another module that resolves to `state`.
    fn owner_of(self, state: &str) -> Option<&'a str> {
        self.others()
            .find(|other| other.code.backend.state.as_deref() == Some(state))
            .map(|other| other.name.as_str())
    }

    /// Each option such as `-state` that names a local file to write, and that file.
    fn named_files(self) -> impl Iterator<Item = (String, String)> {
        let (command, module) = (&self.task.command, self.module);
        let names = command.state_file_options(module.code.backend.is_local);
        names.iter().filter_map(move |name| {
            let value = command.options.value(name).filter(|value| *value != "-")?;
            let file = disk::real(&module.folder.join(value));
            Some((format!("-{name}={value}"), file.display().to_string()))
        })
    }

    fn other_folder(self) -> Option<Redirect> {
        let (path, folder) = (self.task.command.other_folder()?, &self.module.folder);
        (disk::real(&folder.join(path)) != *folder).then(|| Redirect {
            argument: format!("-chdir={path}"),
            target: "another folder".to_owned(),
        })
    }

    fn redirect(self, own_state: Option<&str>) -> Option<Redirect> {
        let module = self.module;
        let workspace = self.task.command.named_workspace().map(|name| {
            let location = module.code.backend.location_in(name, &module.folder);
            (name.to_owned(), location.to_string())
        });
        let mut named = self.named_files().chain(workspace);
        let foreign = named.find_map(|(argument, state)| {
            let owner = self
                .owner_of(&state)
                .filter(|_| own_state != Some(&state))?;
            let target = format!("the state of {owner}");
            Some(Redirect { argument, target })
        });
        self.other_folder().or(foreign)
    }

    fn sharers(self, state: Option<&str>) -> Vec<Sharer<'a>> {
        let first_user = state.map(|state| {
            let mut users = locked(&self.claims.first_user);
            let first = users.entry(state.to_owned());
            first.or_insert_with(|| self.module.name.clone()).clone()
        });
        let sharer = |other: &'a Module| {
            let backend = &other.code.backend;
            let is_same = state.is_some() && backend.state.as_deref() == state
                || first_user.as_ref() == Some(&other.name);
            // For a type of backend that `tfo` doesn't know, only `init` shows a module's state.
            // Until then, the settings that it would be given stand for that.
            let expected = || backend.resolved.state(&other.workspace, &other.folder);
            let is_alike = is_same
                || backend.state.is_none() && state.is_some_and(|state| state == expected());
            let is_theirs = is_alike && !backend.is_named_by_run
                || state.is_some() && backend.own_state.as_deref() == state;
            let (ours, theirs) = (&self.module.code.blocks, &other.code.blocks);
            let sharing = match is_theirs {
                _ if is_same && self.claims.selected.contains(&other.name) => Sharing::Selected,
                true => Sharing::Unselected,
                false if self.has_copied_state_file(other) => Sharing::CopiedFile,
                false if (is_alike || self.may_share_with(other)) && !theirs.is_subset(ours) => {
                    Sharing::Possible { theirs, ours }
                }
                false => return None,
            };
            let module = &other.name;
            Some(Sharer { module, sharing })
        };
        self.others().filter_map(sharer).collect()
    }

    /// Whether `other` would use this module's state if it ran in the same workspace: the state's
    /// name would be the same, and the bucket is the same or unknown. This detects a folder that
    /// was copied from another, in a checkout where `init` hasn't run yet.
    fn may_share_with(self, other: &Module) -> bool {
        let (own, theirs) = (&self.module.code.backend, &other.code.backend);
        if own.is_local || own.location.is_remote() || own.location.name().is_none() {
            return false;
        }
        let moved = (!other.owns_workspace && other.workspace != self.module.workspace)
            .then(|| theirs.location_in(&self.module.workspace, &other.folder));
        let location = moved.as_ref().unwrap_or(&theirs.location);
        own.location.name() == location.name() && own.location.could_be(location)
    }

    fn has_copied_state_file(self, other: &Module) -> bool {
        if !self.module.code.backend.is_local || !other.code.backend.is_local {
            return false;
        }
        let resources = self.claims.local_resources.get_or_init(|| {
            let read = |module: &Module| {
                let backend = &module.code.backend;
                let path = backend.state.as_ref().filter(|_| backend.is_local)?;
                let state = StateFile::read(Path::new(path))?;
                Some((module.name.clone(), state.resource_identities()))
            };
            self.inventory.modules.iter().filter_map(read).collect()
        });
        match [self.module, other].map(|module| resources.get(&module.name)) {
            [Some(ours), Some(theirs)] => !ours.is_disjoint(theirs),
            _ => false,
        }
    }
}

/// Decides on a command other than `apply`. Such a command is either permitted or refused, since
/// the other decisions are all about plans.
fn permit_without_plan(facts: &Facts<'_>) -> Result<Permit> {
    match decision::decide(facts)? {
        Decision::Run(permit) => Ok(permit),
        other => Err(Error::invalid(
            format!("tfo decided {other:?} for a command with no plan"),
            "report this as a bug",
        )),
    }
}
