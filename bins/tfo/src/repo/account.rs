//! The service account that a module runs as. `config.json` and `tfo.toml` use the same keys for it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use hallpass_core::Error;
use hallpass_core::google::ServiceAccount;
use serde::{Deserialize, Serialize};

use crate::args::Mode;
use crate::code::Code;
use crate::hcl;

/// What `tfo` writes into [`AccountConfig::folder`]: the var-file, its metadata and their lock.
pub(crate) const GENERATED: [&str; 3] = [
    "development.local.tfvars",
    ".token_metadata",
    ".token_metadata.lock",
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AccountConfig {
    pub(crate) service_account: ServiceAccount,
    pub(crate) lifetime: Duration,
    /// Scopes to ask for besides the default ones.
    pub(crate) scopes: Vec<String>,
    pub(crate) quota_project: Option<String>,
    pub(crate) azure: Option<Azure>,
    pub(crate) names: VariableNames,
    /// The project folder that the token is written to. Only the `infra/` layout has one.
    pub(crate) folder: Option<PathBuf>,
}

/// An Azure client whose secret is kept in Google's Secret Manager.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Azure {
    pub(crate) client_id: String,
    pub(crate) secret_name: String,
    pub(crate) secrets_project: String,
}

/// The names of the Terraform variables that get the token and the Azure credentials.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct VariableNames {
    pub(crate) gcp_access_token: String,
    pub(crate) azure_client_id: String,
    pub(crate) azure_client_secret: String,
}

impl Default for VariableNames {
    fn default() -> Self {
        Self {
            gcp_access_token: "gcp_access_token".to_owned(),
            azure_client_id: "azure_client_id".to_owned(),
            azure_client_secret: "azure_client_secret".to_owned(),
        }
    }
}

/// The account's keys as written in the config, other than `service_account` itself.
#[derive(Clone, Default, Serialize)]
pub(super) struct AccountKeys {
    #[serde(skip)]
    pub(super) mode: Option<Mode>,
    pub(super) token_lifetime_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) scopes: Vec<String>,
    pub(super) quota_project: Option<String>,
    pub(super) azure_client_id: Option<String>,
    pub(super) azure_secret_name: Option<String>,
    pub(super) secrets_project: Option<String>,
    pub(super) variable_names: Option<VariableNames>,
}

impl AccountKeys {
    /// Merges two tables of the config. A key in `later` wins, except that scopes are added together.
    pub(super) fn then(self, later: Self) -> Self {
        Self {
            mode: later.mode.or(self.mode),
            token_lifetime_seconds: later.token_lifetime_seconds.or(self.token_lifetime_seconds),
            scopes: [self.scopes, later.scopes].concat(),
            quota_project: later.quota_project.or(self.quota_project),
            azure_client_id: later.azure_client_id.or(self.azure_client_id),
            azure_secret_name: later.azure_secret_name.or(self.azure_secret_name),
            secrets_project: later.secrets_project.or(self.secrets_project),
            variable_names: later.variable_names.or(self.variable_names),
        }
    }

    /// Validates the keys. An error comes with the name of the key that caused it.
    pub(super) fn check(&self) -> Result<(), (&'static str, Error)> {
        if self
            .token_lifetime_seconds
            .is_some_and(|seconds| !(1..=43_200).contains(&seconds))
        {
            return Err((
                "token_lifetime_seconds",
                Error::invalid("`token_lifetime_seconds` is out of range", "use 1 to 43200"),
            ));
        }
        let azure = [
            ("azure_client_id", &self.azure_client_id),
            ("azure_secret_name", &self.azure_secret_name),
            ("secrets_project", &self.secrets_project),
        ];
        if let Some((key, _)) = azure.iter().find(|(_, value)| value.is_some())
            && self.azure().is_none()
        {
            let cause =
                "only some of `azure_client_id`, `azure_secret_name` and `secrets_project` are set";
            return Err((key, Error::invalid(cause, "set all three, or none")));
        }
        if let Some(names) = &self.variable_names {
            let all = BTreeSet::from([
                &names.gcp_access_token,
                &names.azure_client_id,
                &names.azure_client_secret,
            ]);
            if all.len() < 3 || !all.iter().all(|name| hcl::is_identifier(name)) {
                let cause =
                    "`variable_names` has a name that is repeated or isn't a Terraform identifier";
                return Err(("variable_names", Error::invalid(cause, "correct it")));
            }
        }
        Ok(())
    }

    /// Why a module with these settings and this code might use Google, as a phrase such as "has a
    /// gcs backend". Messages put it after the module's name.
    pub(super) fn google_use(&self, code: &Code) -> Option<&'static str> {
        let names = self.variable_names.clone().unwrap_or_default();
        let takes_token = code.variables.contains_key(&names.gcp_access_token);
        code.google_use
            .or(takes_token.then_some("declares a variable for a Google token"))
            .or(self.azure().map(|_| "gets its Azure secret from Google"))
    }

    fn azure(&self) -> Option<Azure> {
        Some(Azure {
            client_id: self.azure_client_id.clone()?,
            secret_name: self.azure_secret_name.clone()?,
            secrets_project: self.secrets_project.clone()?,
        })
    }

    pub(super) fn for_account(
        &self,
        service_account: ServiceAccount,
        folder: Option<PathBuf>,
    ) -> AccountConfig {
        AccountConfig {
            service_account,
            lifetime: Duration::from_secs(self.token_lifetime_seconds.unwrap_or(3600)),
            scopes: self.scopes.clone(),
            quota_project: self.quota_project.clone(),
            azure: self.azure(),
            names: self.variable_names.clone().unwrap_or_default(),
            folder,
        }
    }
}
