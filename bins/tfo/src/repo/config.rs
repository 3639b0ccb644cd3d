//! A project's `config.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hallpass_core::google::ServiceAccount;
use hallpass_core::internal::{check_version, lenient, parse, text};
use hallpass_core::{Error, Result};
use serde::Deserialize;

pub(super) const NAME: &str = "config.json";

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) service_account: ServiceAccount,
    pub(crate) lifetime: Duration,
    pub(crate) azure: Option<Azure>,
    pub(crate) names: VariableNames,
    /// From a module to the modules that it runs after, all relative to the project.
    pub(super) depends_on: BTreeMap<PathBuf, Vec<PathBuf>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Azure {
    pub(crate) client_id: String,
    pub(crate) secret_name: String,
    pub(crate) secrets_project: String,
}

/// What the modules call the generated variables.
#[derive(Clone, Debug, Deserialize)]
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

#[derive(Deserialize)]
struct File {
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    version: Option<u64>,
    #[serde(deserialize_with = "lenient::parsed")]
    service_account: ServiceAccount,
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    token_lifetime_seconds: Option<u64>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    azure_client_id: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    azure_secret_name: Option<String>,
    #[serde(default, deserialize_with = "lenient::optional_text")]
    secrets_project: Option<String>,
    variable_names: Option<VariableNames>,
    depends_on: Option<BTreeMap<PathBuf, Vec<PathBuf>>>,
}

impl Config {
    /// The config of the project in `folder`, if it has one. `shown` is that folder for a person.
    pub(super) fn load(folder: &Path, shown: &Path) -> Result<Option<Self>> {
        let Some(text) = text::read_if_present(&folder.join(NAME))? else {
            return Ok(None);
        };
        let shown = shown.join(NAME);
        let file: File = parse::json(&text, shown.display())?;
        check_version(file.version, &shown)?;
        Self::check(file)
            .map(Some)
            .map_err(|error| error.during(shown.display()))
    }

    fn check(file: File) -> Result<Self> {
        let seconds = file.token_lifetime_seconds.unwrap_or(3600);
        if !(1..=43_200).contains(&seconds) {
            return Err(Error::invalid(
                "`token_lifetime_seconds` is out of range",
                "use 1 to 43200",
            ));
        }
        let azure = match (
            file.azure_client_id,
            file.azure_secret_name,
            file.secrets_project,
        ) {
            (Some(client_id), Some(secret_name), Some(secrets_project)) => Some(Azure {
                client_id,
                secret_name,
                secrets_project,
            }),
            (None, None, None) => None,
            _ => {
                let cause = "only some of `azure_client_id`, `azure_secret_name` and `secrets_project` are set";
                return Err(Error::invalid(cause, "set all three, or none"));
            }
        };
        let names = file.variable_names.unwrap_or_default();
        let all = [
            &names.gcp_access_token,
            &names.azure_client_id,
            &names.azure_client_secret,
        ];
        let distinct = all.iter().collect::<std::collections::BTreeSet<_>>().len() == all.len();
        if !distinct
            || all
                .iter()
                .any(|name| hcl::Identifier::new(name.as_str()).is_err())
        {
            return Err(Error::invalid(
                "`variable_names` has a name that is repeated or isn't a Terraform identifier",
                "correct it",
            ));
        }
        Ok(Self {
            service_account: file.service_account,
            lifetime: Duration::from_secs(seconds),
            azure,
            names,
            depends_on: file.depends_on.unwrap_or_default(),
        })
    }
}
