//! The patterns in `tfo.toml`: globs, with `{path}` and `{instance}` filled in.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use hallpass_core::{Error, Result};

use crate::disk::Glob;
use crate::repo::layout::discovery::ModuleConfig;
use crate::repo::layout::manifest::Manifest;

/// Whether a glob names the module's folder, or this instance of it.
pub(super) fn matches_module(glob: &Glob, module: &ModuleConfig) -> bool {
    glob.matches(&module.path) || module.instance.is_some() && glob.matches(&module.name)
}

/// Interprets the manifest. A method's `table` and `key` say where in the file its input came from, so
/// that an error can give the line.
pub(super) struct Reader<'a> {
    pub(super) manifest: &'a Manifest,
    pub(super) root: &'a Path,
    globs: RefCell<HashMap<String, Rc<Glob>>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(manifest: &'a Manifest, root: &'a Path) -> Self {
        Self {
            manifest,
            root,
            globs: RefCell::default(),
        }
    }

    pub(super) fn glob(&self, table: usize, key: &str, text: &str) -> Result<Rc<Glob>> {
        if let Some(glob) = self.globs.borrow().get(text) {
            return Ok(glob.clone());
        }
        let glob = Glob::new(text).map_err(|why| {
            self.manifest.fault(
                table,
                key,
                format!("has the bad pattern `{text}`: {why}"),
                "correct it",
            )
        })?;
        Ok(self
            .globs
            .borrow_mut()
            .entry(text.to_owned())
            .or_insert(glob.into())
            .clone())
    }

    pub(super) fn no_match(&self, table: usize, key: &str, text: &str) -> Error {
        let next_step = "paths start at the root, and `FOLDER/**` takes all that is below a folder";
        self.manifest.fault(
            table,
            key,
            format!("has `{text}`, which matches no root module"),
            next_step,
        )
    }

    /// Replaces `{path}` and `{instance}` in `text`. `quote` escapes the values, as a glob needs.
    pub(super) fn fill(
        &self,
        table: usize,
        key: &str,
        text: &str,
        module: &ModuleConfig,
        quote: fn(&str) -> String,
    ) -> Result<String> {
        let instance = match &module.instance {
            Some(instance) => instance.name.as_str(),
            None if !text.contains("{instance}") => "",
            None => {
                return Err(self.manifest.fault(
                    table,
                    key,
                    format!("has {{instance}}, and {} has no instances", module.name),
                    "set `instances`, or narrow `match`",
                ));
            }
        };
        let pieces: Vec<_> = text
            .split("{path}")
            .map(|piece| piece.replace("{instance}", &quote(instance)))
            .collect();
        Ok(pieces.join(&quote(&module.path)))
    }

    /// The indexes of the modules that `pattern` matches. It is an error if there are none.
    pub(super) fn find(
        &self,
        table: usize,
        key: &str,
        pattern: &str,
        modules: &[ModuleConfig],
    ) -> Result<Vec<usize>> {
        let glob = self.glob(table, key, pattern)?;
        let found: Vec<_> = (0..modules.len())
            .filter(|&index| matches_module(&glob, &modules[index]))
            .collect();
        if found.is_empty() {
            Err(self.no_match(table, key, pattern))
        } else {
            Ok(found)
        }
    }
}
