//! Finds the root modules under `infra/`, and the edges between them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use hallpass_core::{Error, ErrorKind, Result};
use serde_json::Value;

use super::evaluate::{Place, Scope};
use super::facts::{Facts, is_terraform};
use super::{Config, Graph, Repository, config, list, tidy};

/// Every project and root module of a repository.
pub(crate) struct Estate {
    pub(crate) projects: BTreeMap<String, Project>,
    /// Sorted by name. Everything else refers to a module by its index here.
    pub(crate) modules: Vec<Module>,
    pub(crate) graph: Graph,
}

pub(crate) struct Project {
    pub(crate) folder: PathBuf,
    /// A bad one stops only the runs that include this project.
    pub(super) config: Result<Option<Config>>,
}

pub(crate) struct Module {
    /// Its path below `infra/`, which starts with its project.
    pub(crate) name: String,
    pub(crate) project: String,
    pub(crate) folder: PathBuf,
    /// The folders of the local modules that it calls, at any depth.
    pub(super) children: BTreeSet<PathBuf>,
    /// Each declared variable, and whether it is ephemeral.
    pub(crate) variables: BTreeMap<String, bool>,
    pub(crate) backend: Option<String>,
    /// The module calls and providers that `init` installs, its children's included.
    pub(crate) installs: BTreeSet<String>,
    /// Its own and its children's files that our parser can't read.
    pub(crate) unreadable: Vec<Error>,
    /// The remote states whose place is known only once Terraform runs.
    pub(super) unresolved: Vec<String>,
}

impl Project {
    pub(crate) fn config(&self, name: &str) -> Result<&Config> {
        self.config
            .as_ref()
            .map_err(Error::clone)?
            .as_ref()
            .ok_or_else(|| {
                let next_step =
                    r#"create it with {"service_account": "NAME@PROJECT.iam.gserviceaccount.com"}"#;
                Error::invalid(
                    format!("infra/{name}/{} doesn't exist", config::NAME),
                    next_step,
                )
            })
    }
}

impl Repository {
    pub(crate) fn survey(&self) -> Result<Estate> {
        // The HCL parser recurses, with large frames.
        let thread = std::thread::Builder::new().stack_size(32 << 20);
        std::thread::scope(
            |scope| match thread.spawn_scoped(scope, || Survey::new(self).run()) {
                Ok(survey) => survey
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                Err(error) => Err(Error::new(
                    ErrorKind::Io,
                    format!("can't start a thread: {error}"),
                    "raise the memory limit",
                )),
            },
        )
    }
}

struct Survey<'a> {
    repo: &'a Repository,
    /// By canonical folder.
    facts: HashMap<PathBuf, Facts>,
    calls: HashMap<PathBuf, Vec<PathBuf>>,
    visited: HashSet<PathBuf>,
    /// The name and canonical folder of each folder that may be a root module.
    candidates: Vec<(String, PathBuf)>,
}

impl<'a> Survey<'a> {
    fn new(repo: &'a Repository) -> Self {
        Self {
            repo,
            facts: HashMap::new(),
            calls: HashMap::new(),
            visited: HashSet::new(),
            candidates: Vec::new(),
        }
    }

    fn run(mut self) -> Result<Estate> {
        let mut projects = BTreeMap::new();
        for folder in list(&self.repo.infra())?.folders {
            let name = file_name(&folder);
            self.walk(&folder, &name)?;
            let config = Config::load(&folder, self.repo.short(&folder));
            projects.insert(
                name,
                Project {
                    folder: folder.canonicalize().unwrap_or(folder),
                    config,
                },
            );
        }
        let called: HashSet<_> = self.calls.values().flatten().collect();
        let mut roots: Vec<_> = self
            .candidates
            .iter()
            .filter(|(_, folder)| !called.contains(folder))
            .collect();
        roots.sort();

        let mut owners: HashMap<Place, Vec<usize>> = HashMap::new();
        let (mut modules, mut reads, mut some_partial) = (Vec::new(), Vec::new(), false);
        for (index, (name, folder)) in roots.into_iter().enumerate() {
            let (kind, settings) = self.facts[folder]
                .backend
                .clone()
                .unwrap_or(("local".to_owned(), Value::Null));
            some_partial |=
                kind == "gcs" && (settings["bucket"].is_null() || settings["prefix"].is_null());
            if let Some(place) = Scope::empty(folder)
                .place(&kind.into(), &settings)
                .filter(|place| *place != Place::Other)
            {
                owners.entry(place).or_default().push(index);
            }
            let (module, read) = self.module(name, folder);
            modules.push(module);
            reads.push(read);
        }
        let mut after = vec![BTreeSet::new(); modules.len()];
        for (index, read) in reads.into_iter().enumerate() {
            for (state, place) in read {
                match owners.get(&place) {
                    Some(earlier) => after[index].extend(earlier),
                    // It may be the state of a module that is told its place only at `init`.
                    None if some_partial && matches!(place, Place::Gcs { .. }) => {
                        modules[index].unresolved.push(state)
                    }
                    None => {}
                }
            }
        }

        let with_modules: HashSet<_> = modules.iter().map(|module| &module.project).collect();
        projects.retain(|name, project| {
            with_modules.contains(name) || !matches!(project.config, Ok(None))
        });
        for (name, project) in &mut projects {
            if let Err(error) = add_configured_edges(name, project, &modules, &mut after) {
                project.config = Err(error);
            }
        }
        Ok(Estate {
            projects,
            modules,
            graph: Graph::new(after),
        })
    }

    fn walk(&mut self, folder: &Path, name: &str) -> Result<()> {
        let canonical = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
        // A link back into infra/ would give a module a second name, or loop.
        let is_alias =
            canonical != folder && folder.is_symlink() && canonical.starts_with(self.repo.infra());
        if folder.ends_with("modules") || is_alias || !self.visited.insert(canonical.clone()) {
            return Ok(());
        }
        let listing = list(&canonical)?;
        if listing.files.iter().any(|path| is_terraform(path)) {
            self.read(&canonical, &listing.files);
            self.candidates.push((name.to_owned(), canonical));
        }
        listing
            .folders
            .iter()
            .try_for_each(|inner| self.walk(inner, &format!("{name}/{}", file_name(inner))))
    }

    /// Reads a folder and every local module that it calls.
    fn read(&mut self, folder: &Path, files: &[PathBuf]) {
        if self.facts.contains_key(folder) {
            return;
        }
        let facts = Facts::read(files, &self.repo.root);
        // A source that doesn't exist is Terraform's to report.
        let calls: Vec<_> = facts
            .local_calls
            .iter()
            .filter_map(|source| folder.join(source).canonicalize().ok())
            .filter(|child| child != folder)
            .collect();
        self.facts.insert(folder.to_owned(), facts);
        for child in &calls {
            if !self.facts.contains_key(child) {
                self.read(child, &list(child).unwrap_or_default().files);
            }
        }
        self.calls.insert(folder.to_owned(), calls);
    }

    /// A root module, and the states that it reads.
    fn module(&self, name: &str, folder: &Path) -> (Module, Vec<(String, Place)>) {
        let mut children = BTreeSet::new();
        let mut pending: Vec<_> = self.calls[folder].iter().collect();
        while let Some(child) = pending.pop() {
            if children.insert(child.clone()) {
                pending.extend(&self.calls[child]);
            }
        }
        let own = &self.facts[folder];
        let mut module = Module {
            name: name.to_owned(),
            project: name.split('/').next().unwrap_or_default().to_owned(),
            folder: folder.to_owned(),
            children: children.clone(),
            variables: own.variables.clone(),
            backend: own
                .backend
                .as_ref()
                .map(|(kind, settings)| format!("{kind} {settings}")),
            installs: BTreeSet::new(),
            unreadable: Vec::new(),
            unresolved: Vec::new(),
        };
        let mut reads = Vec::new();
        for part in children.iter().map(PathBuf::as_path).chain([folder]) {
            let facts = &self.facts[part];
            module.installs.extend(facts.installs.iter().cloned());
            module.unreadable.extend(facts.unreadable.iter().cloned());
            if facts.remote_states.is_empty() {
                continue;
            }
            let scope = Scope::new(facts, part, folder, self.repo.variables.as_ref());
            for (state, block) in &facts.remote_states {
                match scope.place(&block["backend"], &block["config"]) {
                    Some(place) => reads.push((state.clone(), place)),
                    None => module.unresolved.push(state.clone()),
                }
            }
        }
        (module, reads)
    }
}

fn add_configured_edges(
    name: &str,
    project: &Project,
    modules: &[Module],
    after: &mut [BTreeSet<usize>],
) -> Result<()> {
    let Ok(Some(config)) = &project.config else {
        return Ok(());
    };
    let find = |path: &Path| {
        let wanted = tidy(&Path::new(name).join(path));
        modules
            .binary_search_by(|module| module.name.as_str().cmp(&wanted.to_string_lossy()))
            .map_err(|_| {
                let cause = format!(
                    "infra/{name}/{}: `depends_on`: `{}` is not a root module",
                    config::NAME,
                    path.display()
                );
                Error::invalid(cause, "give its path from the project's folder")
            })
    };
    for (module, earlier) in &config.depends_on {
        let edges = earlier
            .iter()
            .map(|path| find(path))
            .collect::<Result<Vec<_>>>()?;
        after[find(module)?].extend(edges);
    }
    Ok(())
}

fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}
