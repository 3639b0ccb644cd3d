//! What a saved plan was made from, apart from its code: var-files, config, and files that the code reads.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::code::{FileInput, ValueSource, automatic_files};
use crate::disk::{self, Glob};
use crate::repo::{Invocation, Module};

/// The inputs of a saved plan. Every path is relative to the module's folder, so that it is still
/// valid in another checkout.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct PlanInputs {
    /// The hash of each file.
    files: BTreeMap<String, String>,
    /// Those of the files that git tracked.
    tracked: BTreeSet<String>,
    /// The files that the code looked for and didn't find.
    absent: BTreeSet<PathBuf>,
    /// The folder and the glob of each set of files, such as that of a `fileset` call.
    sets: Vec<(PathBuf, String)>,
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
    /// `tracked` has the absolute path of every file that git tracks.
    pub(super) fn of(
        module: &Module,
        invocation: &Invocation,
        tracked: &BTreeSet<PathBuf>,
    ) -> Self {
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
        let mut read = inputs.named_files.clone();
        for input in &module.code.file_inputs {
            match input {
                FileInput::File(path) if path.exists() => read.push(path.clone()),
                FileInput::File(path) => {
                    inputs.absent.insert(relative(path, folder).into());
                }
                FileInput::Set(start, glob) => {
                    inputs
                        .sets
                        .push((relative(start, folder).into(), glob.clone()));
                }
                _ => {}
            }
        }
        inputs.files = inputs.hashes(module, read.into_iter());
        inputs.tracked = (inputs.files.keys())
            .filter(|path| tracked.contains(&disk::tidy(&folder.join(path))))
            .cloned()
            .collect();
        inputs
    }

    /// A file that is new, different or gone. One that is gone counts only if git tracked it, since
    /// a job that plans often has files, such as secrets, that the job that applies lacks.
    pub(super) fn changed_file(&self, module: &Module) -> Option<String> {
        let now = self.hashes(module, self.files.keys().map(PathBuf::from));
        let mut paths = now.keys().chain(&self.tracked);
        paths
            .find(|path| self.files.get(*path) != now.get(*path))
            .cloned()
    }

    /// The hashes of the module's var-files, of `others`, and of the files that the code would find now.
    fn hashes(
        &self,
        module: &Module,
        others: impl Iterator<Item = PathBuf>,
    ) -> BTreeMap<String, String> {
        let (folder, automatic) = (&module.folder, automatic_files(&module.folder));
        let members = self.sets.iter().filter_map(|(start, glob)| {
            let names = Glob::new(glob).ok()?.files(&folder.join(start));
            Some(names.into_iter().map(move |name| start.join(name)))
        });
        paths(automatic.iter().chain(&module.variables))
            .chain(others)
            .chain(self.absent.iter().cloned())
            .chain(members.flatten())
            .filter_map(|path| Some((relative(&path, folder), hash_file(&folder.join(&path))?)))
            .collect()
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
            || file.is_some_and(|file| {
                !self.tracked.contains(file) && !module.folder.join(file).is_file()
            })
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
