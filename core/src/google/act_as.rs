//! Applies the caller's impersonation to credentials that may already impersonate an account.

use super::account::Impersonation;
use super::identity::{Identity, ImpersonationLayer};
use super::provider::Impersonated;
use super::scopes::Scopes;
use crate::{Context, Result};

/// Returns `found` impersonating the target of `chain`. If gcloud is configured to impersonate,
/// `found` includes that, and `before_impersonation` is gcloud's own account. The caller's choice
/// replaces gcloud's: gcloud's own account impersonates the target directly, and goes through
/// gcloud's target only if IAM denies that.
pub(super) fn act_as(
    cx: &Context,
    found: Identity,
    before_impersonation: Option<Identity>,
    chain: &Impersonation,
) -> Result<Identity> {
    let indirect = continue_chain(cx, found, chain)?;
    let Some(own) = before_impersonation else {
        return Ok(indirect);
    };
    let direct = Impersonated::new(cx, own, chain.clone())?;
    let is_same_chain = indirect.chain() == [direct.source().chain(), chain.chain()].concat();
    Ok(match is_same_chain {
        true => Identity {
            default_scopes: Scopes::default(),
            ..indirect
        },
        false => Identity::new(direct.with_fallback(indirect)),
    })
}

/// Continues the chain from the account that `found` ends at, so that no account impersonates
/// itself.
fn continue_chain(cx: &Context, found: Identity, chain: &Impersonation) -> Result<Identity> {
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
