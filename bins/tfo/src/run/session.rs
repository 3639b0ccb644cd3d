//! What every module of a run shares.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use hallpass_core::{Context, Result};
use tempfile::TempDir;

use super::facts::Claims;
use super::identity;
use crate::providers::Installer;
use crate::repo::{Inventory, Module};
use crate::request::Task;
use crate::sync::locked;
use crate::terraform::{self, Terraform, Versions};
use crate::token::Account;
use crate::vars;

pub(super) struct Session<'a> {
    pub(super) cx: &'a Context,
    pub(super) task: &'a Task,
    pub(super) terraform: Terraform,
    pub(super) versions: Versions,
    pub(super) no_color: Option<&'static str>,
    /// Whether a report needs each plan's text and sensitive values.
    pub(super) shows_diffs: bool,
    pub(super) installer: Installer,
    /// A lock for each backend, by its fingerprint. Modules that use different workspaces of one
    /// backend take it, so that they run `init` one at a time.
    pub(super) backend_locks: Mutex<HashMap<String, Arc<Mutex<()>>>>,
    pub(super) claims: Claims,
    /// The service accounts of the selected modules. Empty if they all use the environment's
    /// credentials.
    accounts: Vec<Account>,
    /// A private temporary folder, made when first needed, and a counter for unique file names in
    /// it.
    scratch: Mutex<Option<(TempDir, usize)>>,
}

impl<'a> Session<'a> {
    pub(super) fn open(
        cx: &'a Context,
        task: &'a Task,
        root: &Path,
        inventory: &Inventory,
        selected: &BTreeSet<usize>,
        shows_diffs: bool,
    ) -> Result<Self> {
        let modules = || selected.iter().map(|&index| &inventory.modules[index]);
        let configs = modules()
            .map(|module| identity::account_of(task, module))
            .collect::<Result<Vec<_>>>()?;
        identity::warn_of_ignored_options(task, modules());
        let terraform = Terraform::new(cx)?;
        let mut accounts = Vec::<Account>::new();
        for &config in configs.iter().flatten() {
            if accounts.iter().all(|account| account.config != *config) {
                let account = Account::open(cx, config, task.flow, &terraform.redactor)?;
                // Get a token now. If that is refused, the run fails once at the start, and not in
                // every module.
                account.variables()?;
                account.warn_if_exposed(root);
                accounts.push(account);
            }
        }
        if accounts
            .iter()
            .any(|account| account.config.quota_project.is_none())
        {
            warn_of_personal_quota(cx);
        }
        let with_accounts = modules()
            .zip(&configs)
            .filter(|(_, config)| config.is_some());
        for (module, _) in with_accounts.filter(|(module, _)| module.code.wants_own_id_token) {
            crate::warnings::warn(format_args!(
                "{}: `google_service_account_id_token` can't use tfo's credentials directly; set its `target_service_account`",
                module.name
            ));
        }
        let colour = io::stdout().is_terminal() && cx.var(vars::NO_COLOR).is_none();
        Ok(Self {
            cx,
            task,
            terraform,
            versions: Versions::default(),
            no_color: (!colour).then_some("-no-color"),
            shows_diffs,
            installer: Installer::new(cx),
            backend_locks: Mutex::default(),
            claims: Claims::new(inventory, selected),
            accounts,
            scratch: Mutex::default(),
        })
    }

    pub(super) fn account(&self, module: &Module) -> Option<&Account> {
        let config = identity::account_of(self.task, module).ok()??;
        self.accounts
            .iter()
            .find(|account| account.config == *config)
    }

    /// A new path that ends in `name`, in a private folder that goes when the run ends.
    pub(super) fn scratch_path(&self, name: &str) -> Result<PathBuf> {
        let mut scratch = locked(&self.scratch);
        let (folder, count) = match &mut *scratch {
            Some(made) => made,
            empty => empty.insert((terraform::private_folder(&std::env::temp_dir())?, 0)),
        };
        *count += 1;
        Ok(folder.path().join(format!("{count}-{name}")))
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.terraform.interrupts.raised()
    }
}

fn warn_of_personal_quota(cx: &Context) {
    let names = vars::QUOTA_PROJECT
        .into_iter()
        .chain([vars::SEND_QUOTA_PROJECT]);
    let set: Vec<_> = names.filter(|name| cx.var(name).is_some()).collect();
    if !set.is_empty() {
        crate::warnings::warn(format_args!(
            "your {} will reach Terraform, so this run may differ from other people's; unset each, or configure `quota_project` for everyone",
            set.join(", ")
        ));
    }
}
