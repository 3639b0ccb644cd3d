//! Finds the repository that the current folder is in.

use std::path::{Path, PathBuf};

use hallpass_core::{Error, ErrorKind, Result};

use super::layout::Layout;

/// The repository's root, the current folder and the layout. Both paths are canonical.
pub(crate) struct Repository {
    pub(crate) root: PathBuf,
    pub(crate) here: PathBuf,
    pub(crate) layout: Layout,
}

impl Repository {
    pub(crate) fn find() -> Result<Self> {
        let here = std::env::current_dir().and_then(|here| here.canonicalize());
        Self::around(here.map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format!("can't find the current folder: {error}"),
                "run this in the repository",
            )
        })?)
    }

    pub(crate) fn around(here: PathBuf) -> Result<Self> {
        let (root, layout) = Layout::find(&here)?;
        Ok(Self { root, here, layout })
    }

    /// `path` from the repository's root, for messages.
    pub(crate) fn short<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap_or(path)
    }
}
