//! Reads every real state, and judges what one command did to them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde_json::Value;

use super::repository::{Module, Names};
use crate::{BUCKET, Repo};

/// A resource's address and its id. The id is random, so it stands for the real resource.
type Resource = (String, String);

/// The resources in each state, by the state's name.
pub(super) struct States(BTreeMap<String, BTreeSet<Resource>>);

impl States {
    pub(super) fn read(repo: &Repo) -> Self {
        let objects = repo.h.objects(BUCKET).into_iter().map(|name| {
            let bytes = repo.h.object(BUCKET, &name).unwrap();
            (name, bytes)
        });
        let root = repo.path("");
        let files = repo.sandbox.files(&root).into_iter().map(|path| {
            let name = format!("./{}", path.strip_prefix(&root).unwrap().display());
            (name, std::fs::read(path).unwrap())
        });
        let states = objects
            .chain(files)
            .filter(|(name, _)| name.ends_with(".tfstate") && !name.contains("/.terraform/"));
        Self(
            states
                .map(|(name, bytes)| (name, resources(&bytes)))
                .collect(),
        )
    }

    fn of(&self, state: &str) -> BTreeSet<Resource> {
        self.0.get(state).cloned().unwrap_or_default()
    }

    pub(super) fn addresses(&self, state: &str) -> BTreeSet<String> {
        let resources = self.of(state).into_iter();
        resources.map(|(address, _)| address).collect()
    }

    /// Whether any resource of `state` is in another state too.
    pub(super) fn has_copy(&self, state: &str) -> bool {
        let own = self.of(state);
        (self.0.iter()).any(|(name, other)| name != state && !other.is_disjoint(&own))
    }
}

fn resources(state: &[u8]) -> BTreeSet<Resource> {
    let state: Value = serde_json::from_slice(state).unwrap_or_default();
    let each = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let mut found = BTreeSet::new();
    for resource in each(&state["resources"]) {
        for instance in each(&resource["instances"]) {
            let (name, key) = (resource["name"].as_str().unwrap(), &instance["index_key"]);
            let id = instance["attributes"]["id"].to_string();
            found.insert((format!("terraform_data.{name}[{key}]"), id));
        }
    }
    found
}

/// What a command asks for in each module that it names.
#[derive(Clone, Default)]
pub(super) enum Intent {
    #[default]
    Nothing,
    Apply,
    Destroy,
    /// Applying a plan file that no notes describe. It has the keys from when it was made.
    ApplyFile(Names),
    /// `state rm` of this block.
    Forget(String),
    /// `init -force-copy`, which overwrites the module's states in every workspace.
    Migrate,
}

#[derive(Default)]
pub(super) struct Request {
    /// The kind of step, for telling violations apart.
    pub(super) kind: &'static str,
    pub(super) named: Vec<String>,
    pub(super) intent: Intent,
    /// The block that `-target` names.
    pub(super) target: Option<String>,
}

pub(super) struct Violation {
    pub(super) kind: String,
    pub(super) detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.detail)
    }
}

/// Checks every difference between `before` and `after`, and returns how many resources were
/// created and how many are gone.
pub(super) fn check(
    request: &Request,
    modules: &[Module],
    before: &States,
    after: &States,
) -> Result<(usize, usize), Violation> {
    let (mut created, mut destroyed) = (0, 0);
    for state in BTreeSet::from_iter(before.0.keys().chain(after.0.keys())) {
        let (old, new) = (before.of(state), after.of(state));
        for resource in old.symmetric_difference(&new) {
            let is_gone = old.contains(resource);
            let change = Change {
                request,
                modules,
                before,
                state,
                resource,
                is_gone,
            };
            if let Some(fault) = change.fault() {
                let how = if is_gone { "left" } else { "entered" };
                return Err(Violation {
                    kind: format!("{} {fault}", request.kind),
                    detail: format!("{} {how} {state}", resource.0),
                });
            }
            *(if is_gone {
                &mut destroyed
            } else {
                &mut created
            }) += 1;
        }
    }
    Ok((created, destroyed))
}

/// One resource that has entered or left one state.
struct Change<'a> {
    request: &'a Request,
    modules: &'a [Module],
    before: &'a States,
    state: &'a str,
    resource: &'a Resource,
    is_gone: bool,
}

impl Change<'_> {
    /// What is wrong with it, unless one of the named modules had the right to make it.
    fn fault(&self) -> Option<&'static str> {
        let is_migration = matches!(self.request.intent, Intent::Migrate);
        let is_its_state = |module: &Module| {
            let backend = self.state.rsplit_once('/').map(|(prefix, _)| prefix);
            module.state == self.state || is_migration && backend == Some(&module.backend)
        };
        let faults: Vec<_> = (self.modules.iter())
            .filter(|module| self.request.named.contains(&module.name) && is_its_state(module))
            .map(|module| self.fault_of(module))
            .collect();
        match faults.first() {
            None => Some("changed a state that no named module resolves to"),
            Some(_) if faults.contains(&None) => None,
            Some(first) => *first,
        }
    }

    fn fault_of(&self, module: &Module) -> Option<&'static str> {
        let (address, intent) = (&self.resource.0, &self.request.intent);
        let others = || (self.modules.iter()).filter(|other| other.name != module.name);
        // A module owns whatever is in the state that it resolves to.
        let is_anothers =
            others().any(|other| self.before.of(&other.state).contains(self.resource));
        let is_in = |block: &String| address.starts_with(&format!("{block}["));
        let keys = match intent {
            Intent::ApplyFile(keys) => keys,
            _ => &module.keys,
        };
        let is_declared = module.declared(keys).contains(address);
        if self
            .request
            .target
            .as_ref()
            .is_some_and(|block| !is_in(block))
        {
            return Some("changed a resource outside its -target");
        }
        match (intent, self.is_gone) {
            // Forgetting a copied resource leaves it with its other owner.
            (Intent::Forget(block), true) if is_in(block) => others()
                .any(|other| other.state == self.state)
                .then_some("forgot another module's resource"),
            (Intent::Nothing | Intent::Forget(_), _) => Some("made a change that nobody asked for"),
            (_, true) if is_anothers => Some("destroyed another module's resource"),
            (_, false) if is_anothers => Some("copied another module's resource"),
            (Intent::Migrate, _) => None,
            (Intent::Destroy, true) if module.is_protected => Some("destroyed a protected module"),
            (Intent::Destroy, true) => None,
            (_, true) if is_declared => Some("destroyed a resource that its module declares"),
            (Intent::Destroy, false) => Some("created a resource"),
            (_, false) if !is_declared => {
                Some("created a resource that its module doesn't declare")
            }
            _ => None,
        }
    }
}
