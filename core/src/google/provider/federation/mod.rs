//! Workload identity federation (Google's AIP-4117). A *subject token* from another identity
//! provider is exchanged for a Google token at Google's Security Token Service.

mod aws;
mod executable;
mod pool;
mod subject;

use pool::Pool;
use serde::Deserialize;
use subject::{CredentialSource, Subject};

use crate::cache::Key;
use crate::google::account::ServiceAccount;
use crate::google::advice;
use crate::google::credential_file::CredentialFile;
use crate::google::identity::{self, IdentityType, Provider};
use crate::google::oauth::{self, Issued};
use crate::google::scopes::Scopes;
use crate::internal::http::Request;
use crate::{Context, Error, Freshness, Result, Secret, Token, gcloud};

/// The provider for a credential file of the type `external_account`.
pub(super) struct ExternalAccount {
    pool: Pool,
    subject: Subject,
    key: Key,
}

#[derive(Deserialize)]
struct WithSource {
    credential_source: CredentialSource,
}

impl ExternalAccount {
    pub(super) fn new(
        cx: &Context,
        file: &CredentialFile,
        target: Option<ServiceAccount>,
    ) -> Result<Self> {
        let pool = Pool {
            target,
            ..file.fields()?
        };
        if pool.workforce_pool_user_project.is_some() && !pool.audience.contains("/workforcePools/")
        {
            let cause = format!(
                "{}: `workforce_pool_user_project` is only for a workforce pool",
                file.origin
            );
            return Err(Error::invalid(cause, "remove it"));
        }
        let source = file.fields::<WithSource>()?.credential_source;
        let subject = Subject::new(cx, source).map_err(|error| error.during(&file.origin))?;
        let key = subject.identify(
            cx,
            Key::default().with("external_account", file.canonical()),
        )?;
        Ok(Self { pool, subject, key })
    }
}

impl Provider for ExternalAccount {
    fn key(&self) -> Key {
        self.key.clone()
    }

    fn identity_type(&self) -> IdentityType {
        IdentityType::Federated
    }

    fn has_exact_scopes(&self) -> bool {
        true
    }

    fn mint_access(&self, cx: &Context, scopes: &Scopes, _: Freshness) -> Result<Token> {
        let pool = &self.pool;
        let scope = scopes.or_cloud_platform().joined();
        let mut fields = vec![
            (
                "grant_type",
                "urn:ietf:params:oauth:grant-type:token-exchange",
            ),
            (
                "requested_token_type",
                "urn:ietf:params:oauth:token-type:access_token",
            ),
            ("audience", &pool.audience),
            ("subject_token_type", &pool.subject_token_type),
            ("scope", &scope),
        ];
        // With an OAuth client, Google takes the project from the client.
        let project = pool
            .workforce_pool_user_project
            .as_ref()
            .filter(|_| pool.client_id.is_none());
        let options =
            project.map(|project| serde_json::json!({"userProject": project}).to_string());
        fields.extend(options.as_deref().map(|options| ("options", options)));

        let subject = self.subject.token(cx, pool)?;
        let mut request = Request::form(
            pool.token_url.clone(),
            &fields,
            &[("subject_token", &subject)],
        )
        .network_defaults(gcloud::network);
        if let Some(client) = &pool.client_id {
            request = request.basic(
                client,
                pool.client_secret.as_ref().unwrap_or(&Secret::new("")),
            );
        }
        let explain = |refusal| {
            let next_step = match advice::blames_time(&refusal) {
                true => "renew the subject token, and check this machine's clock",
                // Google doesn't say why AWS refused the signature. A wrong local clock is one
                // cause.
                false if matches!(self.subject, Subject::Aws(_)) => {
                    "check that the pool's provider accepts the AWS role, and this machine's clock"
                }
                false => "check that the pool's provider accepts the subject token",
            };
            oauth::refused("the token exchange", &refusal, next_step)
        };
        Issued::request(cx, || Ok(request.clone()), explain)?.access_token()
    }

    fn mint_id(&self, _: &Context, _: Option<&str>) -> Result<Token> {
        Err(identity::no_id_token(
            "a federated identity has no Google ID token",
        ))
    }
}
