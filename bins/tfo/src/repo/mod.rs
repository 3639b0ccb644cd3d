//! The repository on disk: its projects, their root modules, and the order between them.

mod changed;
mod config;
mod evaluate;
mod facts;
pub(crate) mod git;
mod graph;
mod select;
mod survey;

use std::path::{Path, PathBuf};

pub(crate) use config::Config;
pub(crate) use graph::Graph;
use hallpass_core::{Context, Error, ErrorKind, Result};
use serde_json::{Map, Value};
pub(crate) use survey::{Estate, Module};

const INFRA: &str = "infra";

/// Where things are. Both paths are canonical.
pub(crate) struct Repository {
    pub(crate) root: PathBuf,
    pub(crate) here: PathBuf,
    /// The `TF_VAR_` variables. `None` when `-var` or `-var-file` may give any another value.
    pub(crate) variables: Option<Map<String, Value>>,
}

impl Repository {
    /// The nearest folder, from the current one up, whose `infra/` has a project.
    pub(crate) fn find(cx: &Context) -> Result<Self> {
        let here = std::env::current_dir()
            .and_then(|here| here.canonicalize())
            .map_err(|error| {
                Error::new(
                    ErrorKind::Io,
                    format!("can't find the current folder: {error}"),
                    "run this in the repository",
                )
            })?;
        let candidates: Vec<_> = here
            .ancestors()
            .filter(|folder| folder.join(INFRA).is_dir())
            .collect();
        let has_project = |root: &&&Path| {
            let projects = list(&root.join(INFRA)).unwrap_or_default().folders;
            projects
                .iter()
                .any(|project| project.join(config::NAME).exists())
        };
        let root = candidates
            .iter()
            .find(has_project)
            .or(candidates.first())
            .ok_or_else(|| {
                Error::invalid(
                    "there is no infra/ folder here or above",
                    "run this in a repository that has infra/PROJECT/config.json",
                )
            })?;
        let variables = cx.vars().filter_map(|(name, value)| {
            Some((
                name.to_str()?.strip_prefix("TF_VAR_")?.to_owned(),
                value.to_str()?.into(),
            ))
        });
        Ok(Self {
            root: root.to_path_buf(),
            here,
            variables: Some(variables.collect()),
        })
    }

    pub(crate) fn infra(&self) -> PathBuf {
        self.root.join(INFRA)
    }

    /// A path as people know it, from the repository's root.
    pub(crate) fn short<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap_or(path)
    }
}

/// What a folder holds, sorted, without what is hidden.
#[derive(Default)]
pub(crate) struct Listing {
    pub(crate) files: Vec<PathBuf>,
    pub(crate) folders: Vec<PathBuf>,
}

pub(crate) fn list(folder: &Path) -> Result<Listing> {
    let read = || -> std::io::Result<Listing> {
        let mut listing = Listing::default();
        for entry in std::fs::read_dir(folder)? {
            let (entry, Listing { files, folders }) = (entry?, &mut listing);
            if !entry.file_name().as_encoded_bytes().starts_with(b".") {
                let (kind, path) = (entry.file_type()?, entry.path());
                let is_folder = kind.is_dir() || kind.is_symlink() && path.is_dir();
                (if is_folder { folders } else { files }).push(path);
            }
        }
        listing.files.sort();
        listing.folders.sort();
        Ok(listing)
    };
    read().map_err(|error| {
        Error::new(
            ErrorKind::Io,
            format!("can't list {}: {error}", folder.display()),
            "check its permissions",
        )
    })
}

/// Resolves `.` and `..` without the disk, for a path that may not exist yet.
fn tidy(path: &Path) -> PathBuf {
    let mut tidy = PathBuf::new();
    for part in path.components() {
        match part {
            std::path::Component::ParentDir => drop(tidy.pop()),
            other => tidy.push(other),
        }
    }
    tidy
}
