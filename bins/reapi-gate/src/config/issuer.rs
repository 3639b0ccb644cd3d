//! `[[issuers]]`, and the settings that every table with an `issuer` shares.

use hallpass_core::Result;
use hallpass_core::internal::lenient;
use serde::Deserialize;
use url::Url;

use super::require;
use super::values::{http_url, texts};
use crate::policy::{Scope, Tenant, Verb};

/// An issuer, and where to get its public keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySource {
    pub(crate) issuer: String,
    pub(crate) jwks_url: Option<Url>,
    pub(crate) jwks_file: Option<String>,
    pub(crate) ca_file: Option<String>,
    pub(crate) bearer_token_file: Option<String>,
}

impl KeySource {
    pub(super) fn validate(&self) -> Result<()> {
        let name = &self.issuer;
        require!(
            self.jwks_url.is_none() || self.jwks_file.is_none(),
            "issuer {name} has both `jwks_url` and `jwks_file`",
            "keep one"
        );
        require!(
            self.jwks_url.is_some() || self.jwks_file.is_some() || http_url(name).is_some(),
            "issuer {name} is not a URL, so its keys can't be discovered",
            "give it `jwks_url` or `jwks_file`"
        );
        Ok(())
    }
}

/// Declares a config table that has the shared settings for an issuer. It is a macro because
/// Serde's `flatten` doesn't work with `deny_unknown_fields`.
macro_rules! issuer_table {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Clone, Debug, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            #[serde(default, deserialize_with = "crate::config::values::some_text")]
            pub(crate) audience: Option<String>,
            #[serde(default, deserialize_with = "crate::config::values::some_url")]
            jwks_url: Option<url::Url>,
            #[serde(default, deserialize_with = "crate::config::values::some_text")]
            jwks_file: Option<String>,
            #[serde(default, deserialize_with = "crate::config::values::some_text")]
            ca_file: Option<String>,
            #[serde(default, deserialize_with = "crate::config::values::some_text")]
            bearer_token_file: Option<String>,
            $($fields)*
        }

        impl $name {
            pub(crate) fn key_source(&self) -> $crate::config::KeySource {
                $crate::config::KeySource {
                    issuer: self.issuer.clone(),
                    jwks_url: self.jwks_url.clone(),
                    jwks_file: self.jwks_file.clone(),
                    ca_file: self.ca_file.clone(),
                    bearer_token_file: self.bearer_token_file.clone(),
                }
            }
        }
    };
}
pub(super) use issuer_table;

issuer_table!(Issuer {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) issuer: String,
    pub(crate) subjects: Option<Vec<Subject>>,
});

/// The tenant and the scopes that the config gives to tokens with one `sub`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Subject {
    #[serde(deserialize_with = "lenient::text")]
    pub(crate) sub: String,
    pub(crate) tenant: Tenant,
    #[serde(deserialize_with = "texts")]
    scopes: Vec<String>,
}

impl Subject {
    /// Its parsed scopes. A bare verb applies to its own tenant. An invalid scope is left out here,
    /// and [`Self::validate`] reports it.
    pub(crate) fn scopes(&self) -> Vec<Scope> {
        let parse = |text: &String| match Verb::parse(text) {
            Some(verb) => Some(Scope::On(verb, self.tenant.clone())),
            None => Scope::parse(text),
        };
        self.scopes.iter().filter_map(parse).collect()
    }

    pub(super) fn validate(&self) -> Result<()> {
        let (sub, tenant, scopes) = (&self.sub, &self.tenant, self.scopes());
        require!(
            scopes.len() == self.scopes.len(),
            "subject {sub} has an unknown scope",
            format!("use {} or system:*", Verb::ALL.map(Verb::name).join(", "))
        );
        let usable = |scope: &Scope| match scope {
            Scope::System => tenant.is_system(),
            Scope::On(_, on) => on == tenant,
        };
        require!(
            scopes.iter().all(usable),
            "subject {sub} has a scope outside its tenant {tenant}",
            "remove it; `system:*` needs tenant `system`"
        );
        Ok(())
    }
}
