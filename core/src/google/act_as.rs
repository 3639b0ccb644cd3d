//! The way to the account that a caller asks for, from credentials that may impersonate already.

use super::account::Impersonation;
use super::identity::{Identity, ImpersonationLayer};
use super::provider::Impersonated;
use super::scopes::Scopes;
use crate::{Context, Result};

/// `found` acting as `chain`. `own` is who gcloud is beneath an impersonation that is only its
/// default: the caller's replaces it, and goes through it only if IAM allows no other way.
pub(super) fn act_as(
    cx: &Context,
    found: Identity,
    own: Option<Identity>,
    chain: &Impersonation,
) -> Result<Identity> {
    let through = through(cx, found, chain)?;
    let Some(own) = own else {
        return Ok(through);
    };
    let direct = Impersonated::new(cx, own, chain.clone())?;
    let is_same_way = through.chain() == [direct.source().chain(), chain.chain()].concat();
    Ok(match is_same_way {
        true => Identity {
            default_scopes: Scopes::default(),
            ..through
        },
        false => Identity::new(direct.or_else(through)),
    })
}

/// Goes on from the account that `found` is, and never asks an account to act as itself.
fn through(cx: &Context, found: Identity, chain: &Impersonation) -> Result<Identity> {
    let Some(layer) = found.provider.as_impersonated() else {
        return Ok(Identity::new(Impersonated::new(cx, found, chain.clone())?));
    };
    Ok(match chain.after(&layer.chain().target) {
        Some(rest) => Identity::new(Impersonated::new(cx, found, rest)?),
        None => Identity {
            default_scopes: found.default_scopes.clone(),
            ..layer.with_lifetime(chain.lifetime)
        },
    })
}
