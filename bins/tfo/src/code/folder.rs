//! A parsed folder of code, with its override files merged, and a cache so that each is parsed once.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hallpass_core::{Error, Result};
use sha2::{Digest, Sha256};

use super::read_blocks;
use super::source::{self, Dialect};
use super::usage::{self, Outputs};
use crate::disk;
use crate::hcl::{Block, Body, Expr};

pub(crate) struct FolderCache {
    pub(crate) dialect: Dialect,
    /// The repository's root, which is left out of the paths in errors.
    root: PathBuf,
    folders: RefCell<HashMap<PathBuf, Rc<Folder>>>,
}

impl FolderCache {
    pub(crate) fn new(dialect: Dialect, root: &Path) -> Self {
        Self {
            dialect,
            root: root.to_owned(),
            folders: RefCell::default(),
        }
    }

    /// The folder at the canonical `path`. A missing one reads as empty, and Terraform reports the mistake.
    pub(crate) fn folder(&self, path: &Path) -> Rc<Folder> {
        let known = self.folders.borrow().get(path).cloned();
        known.unwrap_or_else(|| self.listed(path, &disk::list(path).unwrap_or_default().files))
    }

    /// As [`Self::folder`], for a caller that has already listed its `files`.
    pub(crate) fn listed(&self, path: &Path, files: &[PathBuf]) -> Rc<Folder> {
        let read = || Rc::new(self.parse(path, files, |file| source::read(file, self.short(file))));
        self.folders
            .borrow_mut()
            .entry(path.to_owned())
            .or_insert_with(read)
            .clone()
    }

    /// Parses a folder without caching it. `read` gives each file's text.
    pub(crate) fn parse(
        &self,
        path: &Path,
        files: &[PathBuf],
        read: impl Fn(&Path) -> Result<String>,
    ) -> Folder {
        let mut folder = Folder {
            path: path.to_owned(),
            ..Folder::default()
        };
        let mut hasher = Sha256::new();
        for file in self.dialect.code_files(files) {
            let text = read(file).inspect(|text| hasher.update(Sha256::digest(text)));
            match text.and_then(|text| source::parse(&text, self.short(file))) {
                Ok(body) => body.blocks.into_iter().for_each(|block| folder.add(block)),
                Err(error) => folder.unreadable.push(error),
            }
        }
        folder.digest = hasher.finalize().into();
        folder.note_calls();
        if !folder.states.is_empty() {
            folder.usage = usage::outputs_read(&folder.locals, folder.bodies());
        }
        folder
    }

    pub(super) fn short<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap_or(path)
    }
}

#[derive(Default)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    pub(super) variables: BTreeMap<String, Body>,
    pub(super) locals: BTreeMap<String, Expr>,
    pub(super) outputs: BTreeMap<String, Body>,
    pub(super) calls: BTreeMap<String, Body>,
    /// Each block that reads a state, by its [name](read_blocks::name).
    pub(super) states: BTreeMap<String, Body>,
    /// Every other resource, data source and provider, by its address.
    pub(super) others: BTreeMap<String, Body>,
    /// The backend's type and settings. A `cloud` block's type is `cloud`.
    pub(super) backend: Option<(String, Body)>,
    /// The canonical folder of each call to a local module.
    pub(crate) local_calls: BTreeMap<String, PathBuf>,
    /// For each block in `states`, the outputs of that state which the code uses.
    pub(super) usage: BTreeMap<String, Outputs>,
    pub(super) installs: BTreeSet<String>,
    /// A hash of its files' text.
    pub(super) digest: [u8; 32],
    pub(super) unreadable: Vec<Error>,
}

impl Folder {
    pub(crate) fn has_backend(&self) -> bool {
        self.backend.is_some()
    }

    /// The addresses of its `resource` and `module` blocks.
    pub(crate) fn blocks(&self) -> BTreeSet<String> {
        let resources = self.others.keys().filter(|address| {
            (address.split_once('.')).is_some_and(|(kind, _)| !matches!(kind, "data" | "ephemeral"))
        });
        let calls = self.calls.keys().map(|name| format!("module.{name}"));
        resources.cloned().chain(calls).collect()
    }

    pub(super) fn wants_own_id_token(&self) -> bool {
        self.others.iter().any(|(address, body)| {
            address.contains(".google_service_account_id_token.")
                && body.get("target_service_account").is_none()
        })
    }

    /// Adds a block, and merges it with any earlier one of the same address. Override files are
    /// read last, and of two attributes with the same name the later one wins.
    fn add(&mut self, Block { kind, labels, body }: Block) {
        let (blocks, name) = match (kind.as_str(), labels.as_slice()) {
            ("locals", _) => return self.locals.extend(body.attributes),
            ("terraform", _) => {
                return body
                    .blocks
                    .into_iter()
                    .for_each(|block| self.add_setting(block));
            }
            ("check", _) => {
                return body
                    .blocks
                    .into_iter()
                    .filter(|block| block.kind == "data")
                    .for_each(|block| self.add(block));
            }
            ("variable", [name]) => (&mut self.variables, name.clone()),
            ("output", [name]) => (&mut self.outputs, name.clone()),
            ("module", [name]) => (&mut self.calls, name.clone()),
            ("data", [source, label]) if let Some(name) = read_blocks::name(source, label) => {
                (&mut self.states, name.into_owned())
            }
            ("resource", [source, name]) => (&mut self.others, format!("{source}.{name}")),
            ("data" | "ephemeral", [source, name]) => {
                (&mut self.others, format!("{kind}.{source}.{name}"))
            }
            // Any other block, such as `moved`, is stored under the name of its block type.
            _ => (&mut self.others, kind.clone()),
        };
        let merged = blocks.entry(name).or_default();
        merged.attributes.extend(body.attributes);
        merged.blocks.extend(body.blocks);
        // The first word of a resource type names its provider. The `terraform` provider is built
        // in, so it needs no installing.
        if let ("provider" | "resource" | "data" | "ephemeral", [source, ..]) =
            (kind.as_str(), labels.as_slice())
            && let Some(provider) = source
                .split('_')
                .next()
                .filter(|&provider| provider != "terraform")
        {
            self.installs.insert(format!("provider {provider}"));
        }
    }

    fn add_setting(
        &mut self,
        Block {
            kind,
            mut labels,
            body,
        }: Block,
    ) {
        match kind.as_str() {
            "backend" | "cloud" => self.backend = Some((labels.pop().unwrap_or(kind), body)),
            "required_providers" => self.installs.extend(
                body.attributes
                    .iter()
                    .map(|(name, expr)| format!("requires {name} {}", literals(expr))),
            ),
            _ => {}
        }
    }

    fn note_calls(&mut self) {
        for (name, call) in &self.calls {
            let [source, version] =
                ["source", "version"].map(|key| call.get(key).map(literals).unwrap_or_default());
            self.installs
                .insert(format!("module {name} {source} {version}"));
            if ["./", "../", ".\\", "..\\"]
                .iter()
                .any(|start| source.starts_with(start))
                && let Ok(child) = self.path.join(source.replace('\\', "/")).canonicalize()
                && child != self.path
            {
                self.local_calls.insert(name.clone(), child);
            }
        }
    }

    /// The bodies of its outputs, module calls, data sources, resources and providers.
    pub(super) fn bodies(&self) -> impl Iterator<Item = &Body> {
        [&self.outputs, &self.calls, &self.states, &self.others]
            .into_iter()
            .flat_map(BTreeMap::values)
    }
}

/// The string literals in an expression, joined by spaces.
fn literals(expr: &Expr) -> String {
    let mut texts = Vec::new();
    expr.walk(&mut |inner| texts.extend(inner.as_text()));
    texts.join(" ")
}
