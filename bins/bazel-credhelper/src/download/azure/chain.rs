//! Tries Azure's identities in the order of its own libraries' `DefaultAzureCredential`.

use hallpass_core::cache::ExpiringSecret;
use hallpass_core::{Context, Error, Result};

use super::token::CHOICE;
use super::{application, cli, managed};
use crate::decision::{Owner, Request};
use crate::headers::{Headers, Origin};

/// Azure Storage accepts a bearer token only if the request names an API version, which must be
/// 2017-11-09 or later.
const API_VERSION: &str = "2023-11-03";

/// One kind of identity.
struct Step {
    /// The two values of [`CHOICE`] that select it.
    names: [&'static str; 2],
    description: &'static str,
    /// Gives `None` if there is no such identity here.
    token: fn(&Context) -> Result<Option<ExpiringSecret>>,
}

const CHAIN: [Step; 4] = [
    Step {
        names: ["prod", "EnvironmentCredential"],
        description: "the client secret",
        token: application::by_client_secret,
    },
    Step {
        names: ["prod", "WorkloadIdentityCredential"],
        description: "workload identity",
        token: application::by_workload_identity,
    },
    Step {
        names: ["prod", managed::NAME],
        description: "the managed identity",
        token: managed::token,
    },
    Step {
        names: ["dev", "AzureCliCredential"],
        description: "az's login",
        token: cli::token,
    },
];

/// The first identity that exists is used. If it fails, no other is tried.
pub(crate) fn headers(request: &Request) -> Result<Headers> {
    let permit = request.permit(&Owner::Azure)?;
    let choice = request.cx.var(CHOICE);
    let is_chosen = |step: &&Step| {
        let is_named = |choice: &str| step.names.iter().any(|it| it.eq_ignore_ascii_case(choice));
        choice.as_deref().is_none_or(is_named)
    };
    for step in CHAIN.iter().filter(is_chosen) {
        if let Some(token) = (step.token)(request.cx)? {
            let headers = Headers::bearer(&permit, &token, Origin::new("azure", step.description))?;
            return Ok(headers.and("x-ms-version", API_VERSION));
        }
    }
    let next_step = match choice {
        Some(_) => format!("check {CHOICE}, which limits where the helper looks"),
        None => "run `az login`, or set AZURE_FEDERATED_TOKEN_FILE".to_owned(),
    };
    Err(Error::absent("found no Azure credentials", next_step))
}
