//! Finds the value of each of a root module's variables, in Terraform's order of precedence.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use hallpass_core::Error;

use super::{Folder, FolderCache, Inputs, ValueSource, source};
use crate::disk::{self, file_name};
use crate::hcl::{Body, Budget, Expr, Value};

/// The value of each variable that is given one, before its type is applied.
pub(super) fn resolve(
    own: &Folder,
    inputs: &Inputs<'_>,
    budget: &Budget,
) -> HashMap<String, Value> {
    let is_code = |name: &str| own.variables.get(name).is_some_and(takes_code);
    let automatic = automatic_files(inputs.folder);
    let mut values = HashMap::new();
    for given in inputs
        .environment
        .iter()
        .chain(&automatic)
        .chain(inputs.variables.iter().copied())
    {
        let any = || {
            own.variables
                .keys()
                .map(|name| (name.clone(), Value::Unknown))
                .collect()
        };
        values.extend(
            given
                .values(inputs.folder, is_code, budget)
                .unwrap_or_else(any),
        );
    }
    values
}

/// Whether Terraform parses a `-var` or `TF_VAR_` value for this variable as an HCL expression. It
/// does so if the type is a collection or `any`, and otherwise takes the text literally.
fn takes_code(variable: &Body) -> bool {
    variable
        .get("type")
        .is_some_and(|kind| !matches!(kind, Expr::Name(name) if &**name != "any"))
}

/// Whether Terraform loads such a var-file by itself, when it is in the module's folder.
pub(crate) fn is_automatic(file: &Path) -> bool {
    let name = file_name(file);
    let name = name.trim_end_matches(".json");
    name == "terraform.tfvars" || name.ends_with(".auto.tfvars")
}

/// The var-files that Terraform loads by itself, in its order.
pub(crate) fn automatic_files(folder: &Path) -> Vec<ValueSource> {
    let mut files = disk::list(folder).unwrap_or_default().files;
    files.retain(|file| is_automatic(file));
    files.sort_by_key(|file| file_name(file).contains(".auto."));
    files.into_iter().map(ValueSource::File).collect()
}

/// Every var-file and backend file that is named for the module.
pub(super) fn files<'a>(inputs: &'a Inputs<'a>) -> impl Iterator<Item = PathBuf> + 'a {
    inputs
        .variables
        .iter()
        .chain(&inputs.backend_config)
        .filter_map(|source| Some(inputs.folder.join(source.as_file()?)))
}

/// An error for each of the module's var-files and backend files that can't be parsed.
pub(super) fn unparsable_files(inputs: &Inputs<'_>, cache: &FolderCache) -> Vec<Error> {
    let automatic = automatic_files(inputs.folder);
    let named = inputs.variables.iter().chain(&inputs.backend_config);
    let sources = automatic.iter().chain(named.copied());
    let check = |path: PathBuf| {
        let shown = cache.short(&path);
        source::read(&path, shown).and_then(|text| source::parse_values(&text, shown))
    };
    sources
        .chain(inputs.typed_backend_config)
        .filter_map(ValueSource::as_file)
        .map(|path| disk::tidy(&inputs.folder.join(path)))
        .filter(|path| path.is_file())
        .filter_map(|path| check(path).err())
        .collect()
}
