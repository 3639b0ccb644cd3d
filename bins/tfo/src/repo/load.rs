//! Builds the [`Inventory`]: evaluates each module's code with this run's variables and workspace.

use std::collections::BTreeSet;
use std::path::PathBuf;

use hallpass_core::google::ServiceAccount;
use hallpass_core::{Error, Result};

use super::layout::{Discovery, MANIFEST, ModuleConfig};
use super::{Graph, Inventory, Module, Repository, data_dir};
use crate::code::{Code, Dialect, FolderCache, Inputs, ValueSource};
use crate::{hcl, vars};

/// The settings from the command line and the environment, which apply to every module.
pub(crate) struct Invocation {
    pub(crate) dialect: Dialect,
    /// The `TF_VAR_` variables.
    pub(crate) environment: Vec<ValueSource>,
    /// `-var` and `-var-file`. The first list comes from `TF_CLI_ARGS*`, and the second from the
    /// command line. A module's config overrides the first list, and the second list overrides the
    /// config.
    pub(crate) variables: [Vec<ValueSource>; 2],
    /// The same for `-backend-config`.
    pub(crate) backend_config: [Vec<ValueSource>; 2],
    pub(crate) workspace: Option<String>,
    pub(crate) data_dir: Option<PathBuf>,
    /// `--service-account`, and then `TFO_SERVICE_ACCOUNT`.
    pub(crate) service_account: [Option<ServiceAccount>; 2],
    pub(crate) finds_files: bool,
}

impl Repository {
    pub(crate) fn load_inventory(&self, invocation: &Invocation) -> Result<Inventory> {
        hcl::on_deep_stack(|| {
            let cache = FolderCache::new(invocation.dialect, &self.root);
            let Discovery {
                modules,
                mut details,
            } = self.layout.discover(&self.root, &cache)?;
            let above: BTreeSet<_> = modules
                .iter()
                .flat_map(|config| config.folder.ancestors().skip(1))
                .map(PathBuf::from)
                .collect();
            let is_alone = modules.len() == 1;
            let mut modules: Vec<_> = modules
                .into_iter()
                .map(|config| module(config, &cache, invocation, is_alone))
                .collect();
            for module in modules
                .iter_mut()
                .filter(|module| !module.is_instance && above.contains(&module.folder))
            {
                module.address += " --only";
            }
            for name in drop_undeclared(&mut modules) {
                let note = format!(
                    "{MANIFEST}: `variables` has `{name}`, which none of its modules declares; remove it"
                );
                details.notes.push((self.root.clone(), note));
            }
            let mut inventory = Inventory {
                modules,
                graph: Graph::new(Vec::new()),
                details,
            };
            inventory.link(&[]);
            Ok(inventory)
        })?
    }
}

fn module(
    config: ModuleConfig,
    cache: &FolderCache,
    invocation: &Invocation,
    is_alone: bool,
) -> Module {
    let data_dir = data_dir::of(&config, invocation.data_dir.as_deref(), is_alone);
    let data_folder = config.folder.join(&data_dir);
    let data_dir_fault = data_dir::unclaimed(&config, invocation.data_dir.as_deref(), &data_folder);
    let chosen = config.workspace.clone().or(invocation.workspace.clone());
    let workspace = chosen
        .or_else(|| data_dir::selected_workspace(&data_folder))
        .unwrap_or("default".to_owned());
    let ([inherited, typed], [lasting, typed_backend_config]) =
        (&invocation.variables, &invocation.backend_config);
    let mut code = Code::read(
        cache,
        &Inputs {
            folder: &config.folder,
            data_dir: &data_folder,
            workspace: &workspace,
            environment: &invocation.environment,
            variables: inherited
                .iter()
                .chain(&config.variables)
                .chain(typed)
                .collect(),
            backend_config: lasting.iter().chain(&config.backend_config).collect(),
            own_backend_config: &config.backend_config,
            typed_backend_config,
            finds_files: invocation.finds_files,
        },
    );
    code.file_inputs.extend(config.inputs);

    let [flag, variable] = invocation.service_account.clone();
    let mut notes: Vec<_> = code
        .unparsable_values
        .iter()
        .map(Error::to_string)
        .collect();
    if let (None, Some(used), Some(configured)) = (&flag, &variable, &config.service_account)
        && used != configured
    {
        notes.push(format!(
            "running as {used}, from {}, and not as the configured {configured}",
            vars::SERVICE_ACCOUNT
        ));
    }
    if let (Some(ignored), Some(used)) = (&invocation.workspace, &config.workspace)
        && ignored != used
    {
        notes.push(format!(
            "{} is ignored for the modules whose `workspace` is in {MANIFEST}",
            vars::WORKSPACE
        ));
    }
    let account = flag.or(variable).or(config.service_account).map(|account| {
        config
            .account_keys
            .for_account(account, config.token_folder)
    });
    Module {
        mode: config.account_keys.mode,
        google_use: config.account_keys.google_use(&code),
        account: account.ok_or_else(|| {
            config.no_account.unwrap_or_else(|| {
                Error::invalid("there is no service account", "pass --service-account")
            })
        }),
        address: shlex::try_join(config.address.iter().map(String::as_str)).unwrap_or_default(),
        name: config.name,
        path: config.path,
        folder: config.folder,
        data_dir,
        data_dir_fault,
        workspace,
        owns_workspace: config.workspace.is_some(),
        variables: config.variables,
        backend_config: if code.backend.is_declared() {
            config.backend_config
        } else {
            Vec::new()
        },
        is_protected: config.is_protected,
        code,
        upstream: Vec::new(),
        unresolved: BTreeSet::new(),
        after: config.after.map(|after| &after - &config.not_after),
        not_after: config.not_after,
        order_advice: config.order_advice,
        is_instance: config.instance.is_some(),
        declares_inputs: config.declares_inputs,
        notes,
    }
}

/// Removes each configured variable from the modules that don't declare it. Returns the names that no
/// module declares.
fn drop_undeclared(modules: &mut [Module]) -> BTreeSet<String> {
    let (mut dropped, mut kept) = (BTreeSet::new(), BTreeSet::new());
    for Module {
        variables, code, ..
    } in modules
    {
        for given in variables {
            if let ValueSource::Values(values) = given {
                values.retain(|name, _| {
                    let is_wanted =
                        code.variables.contains_key(name) || !code.unreadable.is_empty();
                    if is_wanted { &mut kept } else { &mut dropped }.insert(name.clone());
                    is_wanted
                });
            }
        }
    }
    &dropped - &kept
}
