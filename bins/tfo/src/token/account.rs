//! One service account for the length of a run: the variables that hold its token, and its broker.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use hallpass_core::google::{Credentials, Flow, Impersonation, Options};
use hallpass_core::{Context, Freshness, Result, Secret, Token};

use super::broker::{Broker, Client};
use super::generated_files::GeneratedFiles;
use super::lifetime::MARGIN;
use super::scopes;
use super::source::Source;
use super::tfvars::Values;
use crate::disk;
use crate::repo::{AccountConfig, GENERATED, git};
use crate::sync::locked;
use crate::terraform::Redactor;

pub(crate) struct Account {
    source: Source,
    pub(crate) config: AccountConfig,
    options: Options,
    redactor: Arc<Redactor>,
    broker: Broker,
    /// The generated variables, when the config has no folder to write them to. The first is the token.
    cached_values: Mutex<Values>,
}

/// A Terraform variable whose value `tfo` supplies: the Google token, or Azure's client ID or secret.
pub(crate) struct Variable {
    pub(crate) name: String,
    pub(crate) value: Secret,
    pub(crate) is_secret: bool,
}

impl Account {
    pub(crate) fn open(
        cx: &Context,
        config: &AccountConfig,
        flow: Option<Flow>,
        redactor: &Arc<Redactor>,
    ) -> Result<Self> {
        let mut options = Options::default();
        options.flow = flow;
        options.prefer_gcloud_account = true;
        options.scopes = scopes::DEFAULT
            .into_iter()
            .map(str::to_owned)
            .chain(config.scopes.clone())
            .collect();
        options.impersonate =
            Some(Impersonation::new(config.service_account.clone()).lifetime(config.lifetime));
        let source = Source::find(cx, &options)?;
        options.flow = source.flow;
        Ok(Self {
            broker: Broker::start(&source.cx, &options, redactor)?,
            source,
            config: config.clone(),
            options,
            redactor: Arc::clone(redactor),
            cached_values: Mutex::default(),
        })
    }

    /// Warns if git could commit the files that hold the token.
    pub(crate) fn warn_if_exposed(&self, root: &Path) {
        let Some(folder) = &self.config.folder else {
            return;
        };
        let exposed = git::exposed(folder, &GENERATED);
        if !exposed.is_empty() {
            crate::warnings::warn(format_args!(
                "git tracks or doesn't ignore {} in {}; add `development.local.tfvars*` and `.token_metadata*` to .gitignore, and `git rm --cached` any that is tracked",
                exposed.join(", "),
                disk::relative(folder, root)
            ));
        }
    }

    pub(crate) fn credential_file(&self, client: Client) -> PathBuf {
        self.broker.credential_file(client)
    }

    /// The generated variables. They are renewed unless they were made for this account and config
    /// and the token has more than [`MARGIN`] left. This is called before each Terraform command.
    pub(crate) fn variables(&self) -> Result<Vec<Variable>> {
        let credentials = Credentials::resolve(&self.source.cx, &self.options)?;
        let values = match &self.config.folder {
            Some(folder) => self.values_from_files(folder, &credentials)?,
            None => self.values_from_memory(&credentials)?,
        };
        self.broker.set_credentials(credentials);
        let variable = |(name, value)| Variable {
            is_secret: name != self.config.names.azure_client_id,
            name,
            value,
        };
        let variables: Vec<_> = values.into_iter().map(variable).collect();
        variables
            .iter()
            .filter(|variable| variable.is_secret)
            .for_each(|variable| self.redactor.learn(&variable.value));
        Ok(variables)
    }

    /// Reads the variables from the project's folder, or renews them there.
    fn values_from_files(&self, folder: &Path, credentials: &Credentials) -> Result<Values> {
        let files = GeneratedFiles::lock(&self.source.cx, folder, &self.config, credentials)?;
        if let Some(values) = files.read(self.source.cx.now()) {
            return Ok(values);
        }
        let token = credentials.token_or_live(Freshness::ValidFor(MARGIN))?;
        let values = self.build_values(credentials, &token)?;
        files
            .write(&values, token.expires_at(), self.source.cx.now())
            .map(|()| values)
    }

    /// Reads the Azure secret again only when the token has changed.
    fn values_from_memory(&self, credentials: &Credentials) -> Result<Values> {
        let mut cached_values = locked(&self.cached_values);
        let token = credentials.token_or_live(Freshness::ValidFor(MARGIN))?;
        if cached_values
            .first()
            .is_none_or(|(_, old)| old.expose() != token.secret().expose())
        {
            *cached_values = self.build_values(credentials, &token)?;
        }
        Ok(cached_values.clone())
    }

    fn build_values(&self, credentials: &Credentials, token: &Token) -> Result<Values> {
        let names = &self.config.names;
        let mut values = vec![(names.gcp_access_token.clone(), token.secret().clone())];
        if let Some(azure) = &self.config.azure {
            let secret = credentials.access_secret(&azure.secrets_project, &azure.secret_name)?;
            values.push((names.azure_client_id.clone(), Secret::new(&azure.client_id)));
            values.push((names.azure_client_secret.clone(), secret));
        }
        Ok(values)
    }
}
