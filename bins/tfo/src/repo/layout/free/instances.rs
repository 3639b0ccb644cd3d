//! The instances of a folder that runs more than once.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use hallpass_core::Result;

use super::patterns::Reader;
use crate::code::is_automatic;
use crate::disk::{Glob, file_name};

impl Reader<'_> {
    /// Each is named for its file, or for its folder where the files all have one name.
    pub(super) fn instances(
        &self,
        table: usize,
        glob: &Glob,
        module: &Path,
    ) -> Result<BTreeMap<String, PathBuf>> {
        let fault =
            |what: String, next_step| self.manifest.fault(table, "instances", what, next_step);
        let mut instances = BTreeMap::new();
        for file in glob.files(self.root, &|| true).unwrap_or_default() {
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
