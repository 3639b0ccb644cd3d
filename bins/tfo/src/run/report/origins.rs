//! Decides whether a value that a module read from another state is public. That means that it
//! isn't sensitive in that state, or in any state that it passed through. There are two ways to
//! tell.
//!
//! If this run planned the module that owns the state and found the output unchanged, that module's
//! code shows where the value comes from. Otherwise the state itself is fetched. It records which
//! outputs are sensitive and which other states were read, but not which output came from which
//! state. So if it read any secret, none of its outputs counts as public.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::mask::spellings;
use crate::code::StateLocation;
use crate::repo::{Inventory, Module};
use crate::run::launcher::Launcher;
use crate::run::outcome::Outcome;
use crate::run::plan_notes::PlanMetadata;
use crate::run::session::Session;
use crate::run::{plan_dir, remote_state};
use crate::terraform::{Changes, RemoteRead, StateFile};

pub(super) struct Origins<'a> {
    session: &'a Session<'a>,
    inventory: &'a Inventory,
    /// For each state whose module this run planned completely: that module, and its public
    /// outputs.
    public: HashMap<&'a StateLocation, (&'a Module, Vec<&'a str>)>,
    /// Each state that has been fetched, by the settings that name it. It is `None` unless the
    /// state could be read and all that it read is public.
    fetched: HashMap<String, Option<Rc<StateFile>>>,
}

impl<'a> Origins<'a> {
    /// `outcomes` has each module after those that it reads.
    pub(super) fn new(
        session: &'a Session<'a>,
        inventory: &'a Inventory,
        outcomes: &'a [(&'a Module, Outcome)],
    ) -> Self {
        let mut origins = Self {
            session,
            inventory,
            public: HashMap::new(),
            fetched: HashMap::new(),
        };
        for (module, outcome) in outcomes {
            let code = &module.code;
            let Some(changes) = origins.complete_changes(module, outcome) else {
                continue;
            };
            let reads_only_public = origins.reads_only_public(module);
            let public = code.outputs.iter().filter(|(name, output)| {
                !changes.outputs.contains(*name)
                    && !output.is_sensitive
                    && !output.follows_sensitive_variables
                    && (reads_only_public || !output.follows_states)
            });
            let names = public.map(|(name, _)| name.as_str()).collect();
            origins
                .public
                .insert(&code.backend.location, (module, names));
        }
        origins
    }

    /// The changes in the module's plan, if they cover every difference between its code and its
    /// state. They don't for a plan with `-target`, for example.
    fn complete_changes(&self, module: &Module, outcome: &'a Outcome) -> Option<&'a Changes> {
        let (task, code) = (self.session.task, &module.code);
        let is_whole_plan = |folder: &PathBuf| {
            PlanMetadata::read(&plan_dir::path(folder, module))
                .is_ok_and(|notes| notes.options.is_empty())
        };
        let (state, conflict) =
            (code.backend).resolve(&module.data_folder(), &module.workspace, &module.folder);
        let is_complete = outcome.verdict.is_success()
            && !task.destroys
            && task.command.options.shaping().words().is_empty()
            && task.command.options.value("state").is_none()
            && task.command.plan_file().is_none()
            && task.plan_dir.as_ref().is_none_or(is_whole_plan)
            && !code.awaits_downloads
            && code.unreadable.is_empty()
            && conflict.is_none()
            && code.backend.location.is_known()
            && state == Some(code.backend.location.to_string());
        outcome.changes.as_ref().filter(|_| is_complete)
    }

    pub(super) fn is_public_by_code(&self, state: &StateLocation, output: &str) -> bool {
        (self.public.get(state)).is_some_and(|(_, names)| names.contains(&output))
    }

    /// Whether the code shows that every output which `module` uses of other states is public.
    pub(super) fn reads_only_public(&self, module: &Module) -> bool {
        module.code.reads.iter().all(|read| {
            let Some((owner, public)) = self.public.get(&read.location) else {
                return read.outputs.is_empty();
            };
            // Also check the outputs that are used by name. One that was removed from the owner's
            // code is still in its state.
            let named = read.outputs.names();
            let declared = owner
                .code
                .outputs
                .keys()
                .filter(|name| read.outputs.contains(name));
            named
                .chain(declared)
                .all(|name| public.contains(&name.as_str()))
        })
    }

    /// Whether `output` is public, according to the state itself. The state is fetched with the
    /// credentials of `reader`, the module that read it.
    pub(super) fn is_public(&mut self, reader: &Module, read: &RemoteRead, output: &str) -> bool {
        let launcher = Launcher::new(self.session, self.inventory, reader);
        self.is_public_in_state(&launcher, read, &reader.folder, output)
    }

    fn is_public_in_state(
        &mut self,
        launcher: &Launcher<'_>,
        read: &RemoteRead,
        folder: &Path,
        output: &str,
    ) -> bool {
        let (Some(state), Some(value)) =
            (self.fetch(launcher, read, folder), read.outputs.get(output))
        else {
            return false;
        };
        let text = value.to_string();
        let mut secrets = state.sensitive_values().into_iter().flat_map(spellings);
        state.public_output(output) == Some(value) && !secrets.any(|secret| text.contains(&secret))
    }

    fn fetch(
        &mut self,
        launcher: &Launcher<'_>,
        read: &RemoteRead,
        folder: &Path,
    ) -> Option<Rc<StateFile>> {
        let location = read.location(folder);
        let key = format!("{location} {} {}", read.workspace, read.config);
        if let Some(known) = self.fetched.get(&key) {
            return known.clone();
        }
        // Store `None` first. If states read each other in a cycle, the recursion stops at this
        // entry, and they aren't treated as public.
        self.fetched.insert(key.clone(), None);
        let state = remote_state::fetch(launcher, read, folder)?;
        // Relative paths in the fetched state start at the module that owns it. If that is unknown,
        // the folder of a local state file is the best guess.
        let mut modules = self.inventory.modules.iter();
        let owner = modules.find(|module| module.code.backend.location == location);
        let file = PathBuf::from(location.to_string());
        let folder = owner.map_or(file.parent().unwrap_or(folder), |module| &module.folder);
        for inner in state.remote_states().map(RemoteRead::new) {
            let mut names = inner.outputs.keys();
            if !names.all(|name| self.is_public_in_state(launcher, &inner, folder, name)) {
                return None;
            }
        }
        let state = Rc::new(state);
        self.fetched.insert(key, Some(Rc::clone(&state)));
        Some(state)
    }
}
