//! Finds the user's own Google login, for a service that needs to know the human and not a service
//! account that they use.

use super::identity::{Identity, IdentityType};
use super::login_record::Record;
use super::settings::Settings;
use super::{Flow, detect};
use crate::cache::Key;
use crate::{Context, Freshness, Result, Token};

/// A human user's Google login, without any impersonation.
pub(crate) struct Person {
    flow: Flow,
    identity: Identity,
}

impl Person {
    /// The first flow whose credentials, before impersonation, are a user's login.
    pub(crate) fn find(cx: &Context, settings: &Settings) -> Result<Option<Self>> {
        let login = Record::load(cx)?;
        let flows = login
            .flow
            .map_or_else(|| detect::order(settings), |flow| vec![flow]);
        for flow in flows.into_iter().filter(|&flow| flow != Flow::Metadata) {
            if let Some(found) = detect::find(cx, flow, &login, false)?
                && found.identity.root().provider.identity_type() == IdentityType::User
            {
                return Ok(Some(Self {
                    flow,
                    identity: found.identity.root().clone(),
                }));
            }
        }
        Ok(None)
    }

    pub(crate) fn flow(&self) -> Flow {
        self.flow
    }

    pub(crate) fn key(&self) -> Key {
        self.identity.provider.key()
    }

    pub(crate) fn id_token(&self, cx: &Context) -> Result<Token> {
        self.identity.id_token(cx, None, Freshness::MOMENTARY)
    }
}
