//! The keys of `[exchange]` and of the tables inside it.

use hallpass_core::internal::lenient;
use serde::Deserialize;

use crate::config::issuer::issuer_table;
use crate::config::values::{some_text, some_text_or_empty, some_texts, texts, within};
use crate::policy::Tenant;
use crate::policy::admission::Condition;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Exchange {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) signing_key: String,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) retired_keys: Vec<String>,
    #[serde(default = "number::<3600>", deserialize_with = "within::<1, 3600, _>")]
    pub(crate) job_token_seconds: u32,
    #[serde(default = "number::<300>", deserialize_with = "within::<1, 300, _>")]
    pub(crate) developer_token_seconds: u32,
    pub(crate) github: Option<GitHub>,
    #[serde(default)]
    pub(crate) jobs: Vec<Jobs>,
    #[serde(default)]
    pub(crate) developers: Vec<Developers>,
}

issuer_table!(GitHub {
    #[serde(default = "github_issuer", deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(default = "write_refs", deserialize_with = "texts")]
    pub(crate) write_refs: Vec<String>,
    #[serde(default = "write_events", deserialize_with = "texts")]
    pub(crate) write_events: Vec<String>,
    /// Whether to give a layer to each pull request, and to each push that may not write the action
    /// cache.
    #[serde(default, deserialize_with = "lenient::bool")]
    pub(crate) layers: bool,
    #[serde(default)]
    pub(crate) repositories: Vec<Repository>,
});

/// An entry of `[[exchange.github.repositories]]`. Its `write_` keys override those of
/// `[exchange.github]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Repository {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) repository: String,
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) repository_id: String,
    pub(crate) tenant: Tenant,
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) write_refs: Option<Vec<String>>,
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) write_events: Option<Vec<String>>,
}

issuer_table!(Jobs {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(deserialize_with = "super::claims::conditions")]
    pub(crate) claims: Vec<Condition>,
    pub(crate) tenant: Tenant,
    #[serde(deserialize_with = "texts")]
    pub(crate) scopes: Vec<String>,
    /// The claims whose values name the job's layer.
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) layer: Option<Vec<String>>,
});

issuer_table!(Developers {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) emails: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) email_domains: Vec<String>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) subjects: Vec<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) hosted_domain: Option<String>,
    pub(crate) tenants: Vec<Tenant>,
    #[serde(default, deserialize_with = "texts")]
    pub(crate) groups: Vec<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) groups_claim: Option<String>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) login_client_id: Option<String>,
    /// A native client's secret, which the gate publishes so that every developer can log in.
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) login_client_secret: Option<String>,
    #[serde(default, deserialize_with = "some_texts")]
    pub(crate) login_scopes: Option<Vec<String>>,
    #[serde(default, deserialize_with = "some_text")]
    pub(crate) login_redirect_uri: Option<String>,
    /// Empty for a provider that must be sent no `prompt`.
    #[serde(default, deserialize_with = "some_text_or_empty")]
    pub(crate) login_prompt: Option<String>,
});

fn number<const N: u32>() -> u32 {
    N
}

fn github_issuer() -> String {
    "https://token.actions.githubusercontent.com".to_owned()
}

fn write_refs() -> Vec<String> {
    vec!["refs/heads/main".to_owned()]
}

fn write_events() -> Vec<String> {
    ["push", "workflow_dispatch", "schedule"]
        .map(str::to_owned)
        .into()
}
