//! The instances of a folder that runs more than once.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::patterns::Reader;
use crate::code::is_automatic;
use crate::disk::{Glob, file_name};
use crate::repo::layout::discovery::{Instance, LayoutDetails, ModuleConfig};

impl Reader<'_> {
    /// The instances of `module`. `tables` are the tables of `tfo.toml` that match it, and the last
    /// one that sets `instances` or `workspaces` is used.
    pub(super) fn instances(
        &self,
        tables: &[usize],
        module: &ModuleConfig,
        details: &mut LayoutDetails,
    ) -> Result<Option<Vec<Instance>>> {
        for &table in tables.iter().rev() {
            let written = &self.manifest.tables[table];
            match (&written.instances, &written.workspaces) {
                (None, None) => {}
                (None, Some(names)) => {
                    return self.workspace_instances(table, module, names).map(Some);
                }
                (Some(pattern), None) => {
                    let pattern =
                        self.fill(table, "instances", pattern, module, globset::escape)?;
                    let glob = self.glob(table, "instances", &pattern)?;
                    details.instance_globs.push((*glob).clone());
                    let files = self.var_files(table, &glob, &module.folder)?.into_iter();
                    let instance = |(name, file)| Instance {
                        name,
                        var_file: Some(file),
                    };
                    return Ok(Some(files.map(instance).collect()));
                }
                (Some(_), Some(_)) => {
                    let next_step =
                        "keep one; `workspace = \"{instance}\"` gives each instance a workspace";
                    return Err(self.manifest.fault(
                        table,
                        "workspaces",
                        "is set together with `instances`",
                        next_step,
                    ));
                }
            }
        }
        Ok(None)
    }

    fn workspace_instances(
        &self,
        table: usize,
        module: &ModuleConfig,
        names: &[String],
    ) -> Result<Vec<Instance>> {
        if names.is_empty() || BTreeSet::from_iter(names).len() < names.len() {
            let next_step = "name each workspace once, as in [\"dev\", \"prod\"]";
            return Err(self.manifest.fault(
                table,
                "workspaces",
                "is empty or repeats a name",
                next_step,
            ));
        }
        let instance = |name: &String| {
            self.check_workspace(table, "workspaces", module, name)?;
            Ok(Instance {
                name: name.clone(),
                var_file: None,
            })
        };
        names.iter().map(instance).collect()
    }

    /// Terraform accepts only names that need no escaping in a URL's path.
    pub(super) fn check_workspace(
        &self,
        table: usize,
        key: &str,
        module: &ModuleConfig,
        name: &str,
    ) -> Result<()> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.~@:+=&$".contains(c);
        if name.is_empty() || name.starts_with(['-', '.']) || !name.chars().all(is_allowed) {
            let what = format!("gives {} the workspace `{name}`", module.name);
            return Err(self
                .manifest
                .fault(table, key, what, "use letters, digits, `-` and `_`"));
        }
        Ok(())
    }

    /// The var-files that `glob` matches, by instance name. An instance is named after its file, or
    /// after the file's folder for a glob such as `envs/*/terraform.tfvars`.
    fn var_files(
        &self,
        table: usize,
        glob: &Glob,
        module: &Path,
    ) -> Result<BTreeMap<String, PathBuf>> {
        let fault =
            |what: String, next_step| self.manifest.fault(table, "instances", what, next_step);
        let mut instances = BTreeMap::new();
        for file in glob.files(self.root) {
            let file = self.root.join(file);
            if file.parent() == Some(module) && is_automatic(&file) {
                continue;
            }
            let name = match file.parent() {
                Some(folder) if glob.names_one_file_in_many_folders() => file_name(folder),
                _ => [".json", ".tfvars", ".auto"]
                    .iter()
                    .fold(file_name(&file), |name, end| {
                        name.strip_suffix(end).unwrap_or(&name).to_owned()
                    }),
            };
            if instances.insert(name.clone(), file).is_some() {
                return Err(fault(
                    format!("gives two instances the name `{name}`"),
                    "rename one of the files",
                ));
            }
        }
        match instances.is_empty() {
            true => Err(fault(
                "matches no file".to_owned(),
                "give a pattern from the root, as in \"cluster/envs/*.tfvars\"",
            )),
            false => Ok(instances),
        }
    }
}
