//! The identity that gcloud itself would use: its credentials, in its order of precedence, and any
//! impersonation that it is configured with.

mod account;
mod failure;
mod property;
mod static_token;

use std::path::Path;

use account::Account;
use property::{ACCOUNT, CREDENTIAL_FILE, IMPERSONATE, TOKEN_FILE};
use static_token::StaticToken;

use super::from_file::identity_in;
use super::impersonation::Impersonated;
use crate::gcloud::Properties;
use crate::google::Impersonation;
use crate::google::credential_file::CredentialFile;
use crate::google::identity::{Identity, IdentityType};
use crate::google::scopes::Scopes;
use crate::internal::text;
use crate::{Context, Result, vars};

/// The scopes that gcloud requests for a service account's token.
const SCOPES: &str = "openid email cloud-platform appengine.admin sqlservice.login compute";

/// gcloud's credentials, and the impersonation that it is configured with.
pub(in crate::google) struct Gcloud {
    /// gcloud's account before impersonation.
    pub(in crate::google) before_impersonation: Identity,
    impersonate: Option<Impersonation>,
    /// Where the credentials were found, for `status`.
    pub(in crate::google) reason: String,
}

impl Gcloud {
    pub(in crate::google) fn find(cx: &Context) -> Result<Option<Self>> {
        let properties = Properties::load(cx)?;
        let Some((before_impersonation, reason)) = credentials(cx, &properties)? else {
            return Ok(None);
        };
        properties.check_universe()?;
        let impersonate = properties
            .get(IMPERSONATE)
            .map(|chain| chain.parse::<Impersonation>());
        let impersonate = impersonate
            .transpose()
            .map_err(|error| error.during(properties.origin(IMPERSONATE)))?;
        Ok(Some(Self {
            before_impersonation,
            impersonate,
            reason,
        }))
    }

    /// The identity after gcloud's configured impersonation, if there is any.
    pub(in crate::google) fn identity(&self, cx: &Context) -> Result<Identity> {
        let Some(chain) = self.impersonate.clone() else {
            return Ok(self.before_impersonation.clone());
        };
        // gcloud sends no quota project with the impersonation request.
        let source = Identity {
            quota_project: None,
            ..self.before_impersonation.clone()
        };
        Ok(Identity {
            default_scopes: Scopes::new([SCOPES]),
            ..Identity::new(Impersonated::new(cx, source, chain)?)
        })
    }
}

/// The first of these that gcloud is configured with: an access token, a credential file or an
/// account. It comes with a description for the user.
fn credentials(cx: &Context, properties: &Properties) -> Result<Option<(Identity, String)>> {
    let names = |property, path: &str| format!("{} names {path}", properties.origin(property));
    Ok(if let Some(token) = cx.var(vars::GCLOUD_TOKEN) {
        let given = StaticToken::new(&token, vars::GCLOUD_TOKEN, properties)?;
        Some((
            Identity::new(given),
            format!("{} holds a token", vars::GCLOUD_TOKEN),
        ))
    } else if let Some(path) = properties.path(TOKEN_FILE)? {
        let text = text::read_file_or_pipe(cx, path.as_ref())
            .map_err(|error| error.during(properties.origin(TOKEN_FILE)))?;
        Some((
            Identity::new(StaticToken::new(&text, &path, properties)?),
            names(TOKEN_FILE, &path),
        ))
    } else if let Some(path) = properties.path(CREDENTIAL_FILE)? {
        let identity = from_file(cx, properties, path.as_ref())
            .map_err(|error| error.during(properties.origin(CREDENTIAL_FILE)))?;
        Some((identity, names(CREDENTIAL_FILE, &path)))
    } else {
        properties.get(ACCOUNT).map(|account| {
            let reason = format!(
                "gcloud's configuration `{}` has an account",
                properties.name
            );
            (
                Identity::new(Account::new(cx, properties, Some(account))),
                reason,
            )
        })
    })
}

/// The identity in the file that `auth/credential_file_override` names. Two cases are delegated to
/// gcloud: a file that we can't parse, since gcloud supports more types, and a federated one, for
/// which gcloud uses its own OAuth client.
fn from_file(cx: &Context, properties: &Properties, path: &Path) -> Result<Identity> {
    let via_gcloud = || Account::new(cx, properties, None);
    let text = match text::read_file_or_pipe(cx, path) {
        Err(error) if !path.exists() => return Err(error),
        text => text.unwrap_or_default(),
    };
    let Ok(mut identity) =
        CredentialFile::parse(&text, path).and_then(|file| identity_in(cx, &file))
    else {
        let json = serde_json::from_str(&text).unwrap_or_default();
        CredentialFile::check_universe(&json, path.display())?;
        return Ok(Identity::new(via_gcloud()));
    };
    match identity.provider.identity_type() {
        // A pipe can't be delegated, because we have already read it.
        IdentityType::Federated if path.is_file() => {
            return Ok(Identity::new(
                via_gcloud().keyed_by(&identity.provider.key()),
            ));
        }
        IdentityType::ServiceAccount if identity.default_scopes.is_empty() => {
            identity.default_scopes = Scopes::new([SCOPES]);
        }
        _ => {}
    }
    Ok(identity)
}
