//! What a saved plan was made from, apart from its code: var-files, config, and files that the code reads.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::code::{FileInput, ValueSource, automatic_files};
use crate::disk;
use crate::repo::{Invocation, Module};

/// The inputs of a saved plan. Every path is relative to the module's folder, so that it is still
/// valid in another checkout.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct PlanInputs {
    /// The hash of each file.
    files: BTreeMap<String, String>,
    /// The var-files that were named on the command line or in `TF_CLI_ARGS*`.
    named_files: Vec<PathBuf>,
    /// The variables whose value came from a var-file, with that file.
    from_files: BTreeMap<String, String>,
    /// The variables whose value came from `-var` or `TF_VAR_`.
    from_command: BTreeSet<String>,
    /// The hash of each `-var` and `-var-file` option.
    options: BTreeSet<String>,
}

impl PlanInputs {
    pub(super) fn of(module: &Module, invocation: &Invocation) -> Self {
        let (folder, [inherited, typed]) = (&module.folder, &invocation.variables);
        let automatic = automatic_files(folder);
        let mut inputs = Self::default();
        // In rising order of precedence.
        let sources = (invocation.environment.iter())
            .chain(&automatic)
            .chain(inherited)
            .chain(&module.variables)
            .chain(typed);
        for source in sources {
            for name in source.names(folder) {
                inputs.from_files.remove(&name);
                inputs.from_command.remove(&name);
                match source {
                    ValueSource::Text(..) => inputs.from_command.extend([name]),
                    ValueSource::File(path) => {
                        inputs.from_files.insert(name, relative(path, folder));
                    }
                    ValueSource::Values(_) => {}
                }
            }
        }
        inputs.options = inherited.iter().chain(typed).map(hash_option).collect();
        inputs.named_files = paths(inherited.iter().chain(typed)).collect();
        let read = module
            .code
            .file_inputs
            .iter()
            .filter_map(|input| match input {
                FileInput::File(path) => Some(path.clone()),
                _ => None,
            });
        inputs.files = hashes(module, read.chain(inputs.named_files.clone()));
        inputs
    }

    /// A file that is new or different. One that is missing doesn't count, since a job that
    /// plans often has files, such as secrets, that the job that applies lacks.
    pub(super) fn changed_file(&self, module: &Module) -> Option<String> {
        let now = hashes(module, self.files.keys().map(PathBuf::from));
        let mut changed = now
            .into_iter()
            .filter(|(path, hash)| self.files.get(path) != Some(hash));
        changed.next().map(|(path, _)| path)
    }

    /// Whether the plan was made with this `-var` or `-var-file` option.
    pub(super) fn has_option(&self, option: &ValueSource) -> bool {
        self.options.contains(&hash_option(option))
    }

    /// The var-files from the original command line that still exist, to pass to a new plan.
    pub(super) fn named_files(&self, module: &Module) -> Vec<ValueSource> {
        let present = self.named_files.iter();
        present
            .filter(|path| module.folder.join(path).is_file())
            .map(|path| ValueSource::File(path.clone()))
            .collect()
    }

    /// Whether the variable's value can only be recovered from the saved plan, because it came from
    /// `-var`, from `TF_VAR_`, or from a var-file that no longer exists.
    pub(super) fn is_only_in_plan(&self, variable: &str, module: &Module) -> bool {
        let file = self.from_files.get(variable);
        self.from_command.contains(variable)
            || file.is_some_and(|file| !module.folder.join(file).is_file())
    }
}

/// The hash of a file's contents, unless it is missing or can't be read.
pub(super) fn hash_file(path: &Path) -> Option<String> {
    let bytes = path.is_file().then(|| std::fs::read(path))?.ok()?;
    Some(hex::encode(Sha256::digest(bytes)))
}

fn hash_option(option: &ValueSource) -> String {
    let text = match option {
        ValueSource::Text(name, value) => format!("-var={name}={value}"),
        ValueSource::File(path) => format!("-var-file={}", disk::tidy(path).display()),
        ValueSource::Values(values) => serde_json::json!(values).to_string(),
    };
    hex::encode(Sha256::digest(text))
}

fn relative(path: &Path, folder: &Path) -> String {
    disk::relative(&disk::tidy(&folder.join(path)), folder)
}

fn paths<'a>(sources: impl Iterator<Item = &'a ValueSource>) -> impl Iterator<Item = PathBuf> {
    sources.filter_map(ValueSource::as_file).map(Path::to_owned)
}

/// The hashes of the module's automatic and configured var-files, and of `others`.
fn hashes(module: &Module, others: impl Iterator<Item = PathBuf>) -> BTreeMap<String, String> {
    let (folder, automatic) = (&module.folder, automatic_files(&module.folder));
    let files = paths(automatic.iter().chain(&module.variables)).chain(others);
    files
        .filter_map(|path| Some((relative(&path, folder), hash_file(&folder.join(&path))?)))
        .collect()
}
