//! The `infra/PROJECT/` layout, in which each project has one account and a `config.json`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::google::ServiceAccount;
use hallpass_core::internal::{check_version, lenient, parse, text};
use hallpass_core::{Error, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::discovery::{Discovery, LeftOut, ModuleConfig, Project};
use super::file_names::{CONFIG, INFRA, MANIFEST};
use super::search::{Ignored, Search, is_under};
use crate::code::{Dialect, FileInput, FolderCache};
use crate::disk::{self, file_name};
use crate::repo::account::{AccountKeys, VariableNames};

/// The repository's root, if it has this layout. That is the nearest ancestor of `here` whose
/// `infra/` has a project with a `config.json`, or failing that, a project with Terraform code.
pub(super) fn find_root<'a>(here: &'a Path, checkout: Option<&Path>) -> Option<&'a Path> {
    // An `infra/` outside the current git checkout belongs to another repository.
    let is_ours = |root: &&Path| {
        checkout.is_none_or(|checkout| root.starts_with(checkout))
            || here.starts_with(root.join(INFRA))
    };
    let projects = |root: &Path| disk::list(&root.join(INFRA)).unwrap_or_default().folders;
    let mut candidates = here.ancestors().filter(is_ours);
    let configured = candidates.clone().find(|root| {
        projects(root)
            .iter()
            .any(|project| project.join(CONFIG).exists())
    });
    // With no config, someone whose current folder is Terraform code outside `infra/` wants to run
    // that code, so this layout doesn't apply.
    let is_elsewhere = |root: &Path| {
        has_code(&disk::list(here).unwrap_or_default().files)
            && !projects(root)
                .iter()
                .any(|project| here.starts_with(project))
    };
    configured.or_else(|| {
        candidates
            .find(|root| has_modules(projects(root)))
            .filter(|root| here == *root || !is_elsewhere(root))
    })
}

fn has_code(files: &[PathBuf]) -> bool {
    !Dialect::OpenTofu.code_files(files).is_empty()
}

fn has_modules(mut folders: Vec<PathBuf>) -> bool {
    while let Some(folder) = folders.pop() {
        if !folder.ends_with("modules") {
            let listing = disk::list(&folder).unwrap_or_default();
            if has_code(&listing.files) {
                return true;
            }
            folders.extend(
                listing
                    .folders
                    .into_iter()
                    .filter(|inner| !inner.is_symlink()),
            );
        }
    }
    false
}

#[derive(Deserialize)]
struct Config {
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
    #[serde(deserialize_with = "lenient::parsed")]
    service_account: ServiceAccount,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    token_lifetime_seconds: Option<u64>,
    scopes: Option<Vec<String>>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    quota_project: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    azure_client_id: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    azure_secret_name: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    secrets_project: Option<String>,
    variable_names: Option<VariableNames>,
    /// From a module to the modules that it runs after, all relative to the project.
    depends_on: Option<BTreeMap<PathBuf, Vec<PathBuf>>>,
}

const KEYS: [&str; 10] = [
    "version",
    "service_account",
    "token_lifetime_seconds",
    "scopes",
    "quota_project",
    "azure_client_id",
    "azure_secret_name",
    "secrets_project",
    "variable_names",
    "depends_on",
];

impl Config {
    /// The config in `file`, if there is one, and a warning for each unknown key.
    fn load(file: &Path, shown: &str) -> Result<Option<(Self, Vec<String>)>> {
        let Some(text) = text::read_if_present(file)? else {
            return Ok(None);
        };
        let config: Self = parse::json(&text, shown)?;
        check_version(config.version, Path::new(shown))?;
        config
            .account_keys()
            .check()
            .map_err(|(_, error)| error.during(shown))?;
        let written: BTreeMap<String, IgnoredAny> = serde_json::from_str(&text).unwrap_or_default();
        // JSON has no comments, so people write them as keys.
        let unknown = written
            .keys()
            .filter(|key| !KEYS.contains(&key.as_str()) && !key.starts_with(['/', '_', '#', '$']));
        let warnings = unknown.map(|key| match KEYS.iter().find(|known| strsim::levenshtein(key, known) <= 2) {
            Some(known) => format!("{shown}: the key `{key}` is ignored; did you mean `{known}`?"),
            None => format!("{shown}: the key `{key}` is ignored; remove it, or see whether {MANIFEST} has it"),
        });
        Ok(Some((config, warnings.collect())))
    }

    fn account_keys(&self) -> AccountKeys {
        AccountKeys {
            mode: None,
            token_lifetime_seconds: self.token_lifetime_seconds,
            scopes: self.scopes.clone().unwrap_or_default(),
            quota_project: self.quota_project.clone(),
            azure_client_id: self.azure_client_id.clone(),
            azure_secret_name: self.azure_secret_name.clone(),
            secrets_project: self.secrets_project.clone(),
            variable_names: self.variable_names.clone(),
        }
    }
}

pub(super) fn discover(root: &Path, cache: &FolderCache) -> Result<Discovery> {
    let infra = root.join(INFRA);
    let folders = disk::list(&infra)?.folders;
    let mut search = Search::new(root, cache);
    // A link back into infra/ would give a module a second name, or loop.
    let follows = |target: &Path| !target.starts_with(&infra);
    for folder in folders
        .iter()
        .filter(|folder| !folder.is_symlink() || follows(&disk::real(folder)))
    {
        search.walk(folder, follows)?;
    }
    let is_library = |path: &str| is_under(path, &["modules"]);
    let called = search.called(|path| !is_library(path));
    let terragrunt = search.terragrunt_folders();
    let mut found = Discovery::default();
    for (path, folder) in &search.found {
        if terragrunt.contains(path) {
            found
                .details
                .left_out
                .insert(path.clone(), LeftOut::Terragrunt);
        } else if folder.has_backend() || !is_library(path) && !called.contains(&folder.path) {
            found.modules.push(new_config(path, &folder.path));
        }
    }
    let is_projects_own =
        |path: &str, why: &Ignored| *why == Ignored::Config && path.matches('/').count() == 1;
    search.add_notes(
        &mut found.details,
        is_projects_own,
        &format!(
            "a project has one account, so use a {MANIFEST} for more (`tfo setup` writes one)"
        ),
    );
    for folder in folders {
        let name = file_name(&folder);
        let folder = disk::real(&folder);
        let configured = configure(&mut found, &name, &folder);
        if !matches!(configured, Ok(false))
            || found.modules.iter().any(|module| module.address[0] == name)
        {
            found.details.projects.insert(
                name,
                Project {
                    folder,
                    fault: configured.err(),
                },
            );
        }
    }
    Ok(found)
}

fn new_config(path: &str, folder: &Path) -> ModuleConfig {
    let name = path.split_once('/').map_or(path, |(_, name)| name);
    let (project, within) = name.split_once('/').unwrap_or((name, "."));
    let next_step = r#"create it with {"service_account": "NAME@PROJECT.iam.gserviceaccount.com"}"#;
    ModuleConfig {
        name: name.to_owned(),
        path: path.to_owned(),
        folder: folder.to_owned(),
        address: vec![project.to_owned(), within.to_owned()],
        no_account: Some(Error::invalid(
            format!("{INFRA}/{project}/{CONFIG} doesn't exist"),
            next_step,
        )),
        order_advice: format!("list \"{within}\" under `depends_on` in {CONFIG}"),
        ..ModuleConfig::default()
    }
}

/// Applies a project's config to its modules, and says whether it has one.
fn configure(found: &mut Discovery, project: &str, folder: &Path) -> Result<bool> {
    let (file, shown) = (folder.join(CONFIG), format!("{INFRA}/{project}/{CONFIG}"));
    let Some((config, warnings)) = Config::load(&file, &shown)? else {
        return Ok(false);
    };
    found.details.notes.extend(
        warnings
            .into_iter()
            .map(|warning| (folder.to_owned(), warning)),
    );
    for module in found
        .modules
        .iter_mut()
        .filter(|module| module.address[0] == project)
    {
        module.service_account = Some(config.service_account.clone());
        module.account_keys = config.account_keys();
        module.token_folder = Some(folder.to_owned());
        module.inputs.push(FileInput::File(file.clone()));
    }
    for (module, earlier) in config.depends_on.iter().flatten() {
        let find = |path: &PathBuf| {
            let wanted = disk::tidy(&Path::new(project).join(path));
            found
                .modules
                .binary_search_by(|module| module.name.as_str().cmp(&wanted.to_string_lossy()))
                .map_err(|_| {
                    Error::invalid(
                        format!(
                            "{shown}: `depends_on`: `{}` is not a root module",
                            path.display()
                        ),
                        "give its path from the project's folder",
                    )
                })
        };
        let (earlier, module) = (
            earlier.iter().map(find).collect::<Result<BTreeSet<_>>>()?,
            find(module)?,
        );
        found.modules[module]
            .after
            .get_or_insert_default()
            .extend(earlier);
    }
    Ok(true)
}
