//! Whoever gcloud would be: its credentials in its order, and its impersonation over them.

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

/// What gcloud asks for when it makes a service account's token.
const SCOPES: &str = "openid email cloud-platform appengine.admin sqlservice.login compute";

pub(in crate::google) struct Gcloud {
    /// Who it is before it impersonates.
    pub(in crate::google) own: Identity,
    impersonate: Option<Impersonation>,
    pub(in crate::google) reason: String,
}

impl Gcloud {
    pub(in crate::google) fn find(cx: &Context) -> Result<Option<Self>> {
        let properties = Properties::load(cx)?;
        let Some((own, reason)) = credentials(cx, &properties)? else {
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
            own,
            impersonate,
            reason,
        }))
    }

    /// Who it is in the end.
    pub(in crate::google) fn identity(&self, cx: &Context) -> Result<Identity> {
        let Some(chain) = self.impersonate.clone() else {
            return Ok(self.own.clone());
        };
        // gcloud bills no project for this step.
        let source = Identity {
            quota_project: None,
            ..self.own.clone()
        };
        Ok(Identity {
            default_scopes: Scopes::new([SCOPES]),
            ..Identity::new(Impersonated::new(cx, source, chain)?)
        })
    }
}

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

/// The file is left to gcloud if we can't read it, since gcloud knows more kinds, and if it is
/// federated, since gcloud does that with a client of its own.
fn from_file(cx: &Context, properties: &Properties, path: &Path) -> Result<Identity> {
    let gclouds = || Account::new(cx, properties, None);
    let text = match text::read_file_or_pipe(cx, path) {
        Err(error) if !path.exists() => return Err(error),
        text => text.unwrap_or_default(),
    };
    let Ok(mut identity) =
        CredentialFile::parse(&text, path).and_then(|file| identity_in(cx, &file))
    else {
        let json = serde_json::from_str(&text).unwrap_or_default();
        CredentialFile::check_universe(&json, path.display())?;
        return Ok(Identity::new(gclouds()));
    };
    match identity.provider.identity_type() {
        // A pipe has nothing left for gcloud to read.
        IdentityType::Federated if path.is_file() => {
            return Ok(Identity::new(gclouds().following(&identity.provider.key())));
        }
        IdentityType::ServiceAccount if identity.default_scopes.is_empty() => {
            identity.default_scopes = Scopes::new([SCOPES]);
        }
        _ => {}
    }
    Ok(identity)
}
