//! One project's service account: its token on disk, and the broker that renews it mid-run.

mod broker;
mod files;
mod tfvars;

use std::path::PathBuf;
use std::sync::Arc;

use broker::Broker;
pub(crate) use files::{GENERATED, remove_generated};
use hallpass_core::google::{Credentials, Flow, Impersonation, Options};
use hallpass_core::{Context, Freshness, Result, Secret};

use crate::repo::{Config, git};
use crate::terraform::Redactor;

/// A token with no more than this left isn't used to start a module.
const MARGIN: std::time::Duration = std::time::Duration::from_secs(90);

pub(crate) struct Account {
    cx: Context,
    folder: PathBuf,
    config: Config,
    options: Options,
    redactor: Arc<Redactor>,
    broker: Broker,
}

/// A generated variable.
pub(crate) struct Variable {
    pub(crate) name: String,
    pub(crate) value: Secret,
    pub(crate) is_secret: bool,
}

impl Account {
    pub(crate) fn open(
        cx: &Context,
        folder: PathBuf,
        config: &Config,
        flow: Option<Flow>,
        redactor: &Arc<Redactor>,
    ) -> Result<Self> {
        let mut options = Options::default();
        options.flow = flow;
        options.prefer_gcloud_account = true;
        // Explicit, so that nobody's own default scopes change the plan.
        options.scopes = vec!["cloud-platform".to_owned(), "email".to_owned()];
        options.impersonate =
            Some(Impersonation::new(config.service_account.clone()).lifetime(config.lifetime));
        let broker = Broker::start(cx, Credentials::resolve(cx, &options)?, redactor)?;
        Ok(Self {
            cx: cx.clone(),
            folder,
            config: config.clone(),
            options,
            redactor: Arc::clone(redactor),
            broker,
        })
    }

    pub(crate) fn warn_if_exposed(&self, project: &str) {
        let exposed = git::exposed(&self.folder, &GENERATED);
        if !exposed.is_empty() {
            crate::warn(format_args!(
                "git tracks or doesn't ignore {} in infra/{project}; add `development.local.tfvars*` and `.token_metadata*` to .gitignore, and `git rm --cached` any that is tracked",
                exposed.join(", ")
            ));
        }
    }

    /// The credential file that sends Terraform to the broker.
    pub(crate) fn credential_file(&self) -> PathBuf {
        self.broker.credential_file()
    }

    /// The generated variables, renewed unless they are for this very account and config and have
    /// more than 90 s left. Called before each module.
    pub(crate) fn variables(&self) -> Result<Vec<Variable>> {
        let credentials = Credentials::resolve(&self.cx, &self.options)?;
        let config = &self.config;
        let store = files::Store::lock(&self.cx, &self.folder, config, &credentials)?;
        let values = match store.read(self.cx.now()) {
            Some(values) => values,
            None => {
                let token = credentials.token_with(Freshness::ValidFor(MARGIN))?;
                let mut values = vec![(
                    config.names.gcp_access_token.clone(),
                    token.secret().clone(),
                )];
                if let Some(azure) = &config.azure {
                    let secret =
                        credentials.access_secret(&azure.secrets_project, &azure.secret_name)?;
                    values.push((
                        config.names.azure_client_id.clone(),
                        Secret::new(&azure.client_id),
                    ));
                    values.push((config.names.azure_client_secret.clone(), secret));
                }
                store.write(&values, token.expires_at(), self.cx.now())?;
                values
            }
        };
        self.broker.follow(credentials);
        let variable = |(name, value)| Variable {
            is_secret: name != config.names.azure_client_id,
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
}
