//! What the exchange grants to whom. Pure functions over verified claims.

use crate::base::clip;
use crate::config::{Developers, GitHub};
use crate::policy::{Reason, Refusal, Tenant, Verb};
use crate::token::Claims;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Grant {
    pub(super) tenant: Tenant,
    pub(super) verbs: &'static [Verb],
}

/// A job's grants, one for each rule that lists its repository.
pub(super) fn job(github: &GitHub, claims: &Claims) -> Result<Vec<Grant>, Refusal> {
    let claim = |name| claims.text(name).unwrap_or_default();
    let (name, id) = (claim("repository"), claim("repository_id"));
    // The id outlasts a transfer to another owner and the name can be registered again: both must fit.
    let listed = github
        .repositories
        .iter()
        .filter(|rule| rule.repository_id == id && rule.repository.eq_ignore_ascii_case(name));
    let grants: Vec<_> = listed
        .map(|rule| {
            let refs = rule.write_refs.as_ref().unwrap_or(&github.write_refs);
            let events = rule.write_events.as_ref().unwrap_or(&github.write_events);
            let writes = refs.iter().any(|listed| listed == claim("ref"))
                && events.iter().any(|listed| listed == claim("event_name"));
            Grant {
                tenant: rule.tenant.clone(),
                verbs: if writes { &Verb::ALL } else { &Verb::READ_ONLY },
            }
        })
        .collect();
    if grants.is_empty() {
        return Err(Reason::UnknownRepository.because(format!(
            "repository `{}` with id `{}` is not listed; add it to the gate's [[exchange.github.repositories]]",
            clip(name),
            clip(id)
        )));
    }
    Ok(grants)
}

/// A developer's grants under one rule. No config makes them more than read-only.
pub(super) fn developer(rule: &Developers, claims: &Claims) -> Result<Vec<Grant>, Refusal> {
    let by_subject = claims
        .text("sub")
        .is_some_and(|sub| rule.subjects.iter().any(|listed| listed == sub));
    let among =
        |list: &[String], value: &str| list.iter().any(|listed| listed.eq_ignore_ascii_case(value));
    let by_email = claims.text("email").is_some_and(|email| {
        among(&rule.emails, email)
            || email
                .split_once('@')
                .is_some_and(|(_, domain)| among(&rule.email_domains, domain))
    });
    let hosted = rule.hosted_domain.as_ref().is_none_or(|domain| {
        claims
            .text("hd")
            .is_some_and(|hd| hd.eq_ignore_ascii_case(domain))
    });
    if !hosted || !(by_subject || by_email) {
        return Err(Reason::UnknownDeveloper.because("this account is not listed; log in with your work account, or add it to the gate's [[exchange.developers]]"));
    }
    if !by_subject && verified_email(claims).is_none() {
        return Err(Reason::UnverifiedEmail.because(
            "the account's email is not verified; verify it with your identity provider",
        ));
    }
    Ok(rule
        .tenants
        .iter()
        .map(|tenant| Grant {
            tenant: tenant.clone(),
            verbs: &Verb::READ_ONLY,
        })
        .collect())
}

pub(super) fn verified_email(claims: &Claims) -> Option<&str> {
    let verified = claims.0.get("email_verified")?;
    // Some providers send the boolean as a string.
    claims
        .text("email")
        .filter(|_| *verified == true || verified == "true")
}

/// The grant on the tenant that was asked for, or the only one.
pub(super) fn choose(grants: Vec<Grant>, wanted: Option<&str>) -> Result<Grant, Refusal> {
    let mut names: Vec<_> = grants
        .iter()
        .map(|grant| grant.tenant.to_string())
        .collect();
    names.sort();
    names.dedup();
    let (several, names) = (names.len() > 1, names.join(", "));
    if wanted.is_none() && several {
        return Err(Reason::TenantRequired.because(format!(
            "this caller has several tenants; set `tenant` (GF_REAPI_TENANT) to one of {names}"
        )));
    }
    let fits = |grant: &Grant| {
        wanted.is_none_or(|name| Tenant::parse_or_slug(name).as_ref() == Some(&grant.tenant))
    };
    grants.into_iter().find(fits).ok_or_else(|| {
        let wanted = clip(wanted.unwrap_or_default());
        Reason::TenantMismatch.because(format!(
            "this caller has no grant on tenant `{wanted}`; use {names}"
        ))
    })
}
