//! Builds the provider for a credential file, according to its `type`.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::federation::ExternalAccount;
use super::file_user::FileUser;
use super::impersonation::{Impersonated, target_of};
use super::service_account::ServiceAccountKey;
use crate::google::account::{Impersonation, ServiceAccount};
use crate::google::credential_file::{CredentialFile, EXTERNAL_ACCOUNT};
use crate::google::identity::Identity;
use crate::google::quota;
use crate::google::scopes::Scopes;
use crate::internal::lenient;
use crate::{Context, Error, Result};

/// The optional `scopes` field.
#[derive(Deserialize)]
struct ScopesField {
    scopes: Option<ScopeList>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of scopes")]
enum ScopeList {
    Joined(String),
    Each(Vec<String>),
}

/// The fields with which a file asks for impersonation.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ImpersonationFields {
    #[serde(deserialize_with = "lenient::optional_parsed")]
    service_account_impersonation_url: Option<Url>,
    service_account_impersonation: Option<Lifetime>,
    delegates: Option<Vec<String>>,
    source_credentials: Option<Value>,
}

#[derive(Deserialize)]
struct Lifetime {
    #[serde(default, deserialize_with = "lenient::optional_u64")]
    token_lifetime_seconds: Option<u64>,
}

/// The identity that `file` describes.
pub(in crate::google) fn identity_in(cx: &Context, file: &CredentialFile) -> Result<Identity> {
    let mut identity = match file.kind() {
        "authorized_user" => Identity::new(FileUser::google(cx, file)?),
        "external_account_authorized_user" => Identity::new(FileUser::workforce(file)?),
        "service_account" => Identity::new(ServiceAccountKey::new(cx, file)?),
        EXTERNAL_ACCOUNT => {
            let fields: ImpersonationFields = file.fields()?;
            let target = fields
                .service_account_impersonation_url
                .as_ref()
                .and_then(target_of);
            let source = Identity::new(ExternalAccount::new(cx, file, target)?);
            match fields.service_account_impersonation_url {
                Some(_) => {
                    let quota_project = quota::project(cx, file.quota_project())?;
                    impersonated(
                        file,
                        Identity {
                            quota_project,
                            ..source
                        },
                        &fields,
                    )?
                }
                None => source,
            }
        }
        "impersonated_service_account" => {
            let mut fields: ImpersonationFields = file.fields()?;
            let nested = fields
                .source_credentials
                .take()
                .ok_or_else(|| file.lacks("source_credentials"))?;
            let nested =
                CredentialFile::new(nested, format!("`source_credentials` in {}", file.origin))?;
            impersonated(file, identity_in(cx, &nested)?, &fields)?
        }
        other => {
            return Err(Error::invalid(
                format!(
                    "{} has the type `{other}`, which isn't supported",
                    file.origin
                ),
                "use authorized_user, service_account, external_account, impersonated_service_account or external_account_authorized_user",
            ));
        }
    };
    identity.quota_project = file.quota_project();
    if ["authorized_user", "impersonated_service_account"].contains(&file.kind()) {
        identity.default_scopes = match file.fields::<ScopesField>()?.scopes {
            Some(ScopeList::Joined(list)) => Scopes::new([list]),
            Some(ScopeList::Each(list)) => Scopes::new(list),
            None => Scopes::default(),
        };
    }
    Ok(identity)
}

/// `source` impersonating the account that `file` names.
fn impersonated(
    file: &CredentialFile,
    source: Identity,
    fields: &ImpersonationFields,
) -> Result<Identity> {
    const URL: &str = "service_account_impersonation_url";
    let url = fields
        .service_account_impersonation_url
        .clone()
        .ok_or_else(|| file.lacks(URL))?;
    let target = target_of(&url).ok_or_else(|| {
        let cause = format!(
            "{}: `{URL}` doesn't end in `EMAIL:generateAccessToken`",
            file.origin
        );
        Error::invalid(cause, "create the file again")
    })?;
    let delegates = fields
        .delegates
        .iter()
        .flatten()
        .map(|name| name.parse::<ServiceAccount>());
    let delegates = delegates.collect::<Result<_>>();
    let delegates =
        delegates.map_err(|error| error.during(format!("{}: `delegates`", file.origin)))?;
    let mut chain = Impersonation::new(target).delegates(delegates);
    if let Some(Lifetime {
        token_lifetime_seconds: Some(seconds),
    }) = fields.service_account_impersonation
    {
        chain = chain.lifetime(Duration::from_secs(seconds));
    }
    Ok(Identity::new(Impersonated::at(url, source, chain)))
}
