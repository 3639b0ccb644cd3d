//! Decides whether a call is allowed, given its caller, its method and its instance name.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::instance::Owners;
use super::{Reason, Refusal, Rpc, Scope, Service, Tenant, Verb};
use crate::base::clip;

/// The claims of a valid token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    pub(crate) iss: String,
    pub(crate) sub: String,
    pub(crate) jti: String,
    pub(crate) tenant: Tenant,
    pub(crate) scopes: Vec<Scope>,
    pub(crate) worker_image_digest: Option<String>,
    pub(crate) git_ref: Option<String>,
    /// The token's `layer` claim: the private part of the action cache that its writes go to.
    pub(crate) layer: Option<String>,
}

impl Caller {
    fn may_do_anything(&self) -> bool {
        self.tenant.is_system() && self.scopes.contains(&Scope::System)
    }
}

/// The config's `mode`: whether tokens are ignored, checked and logged, or checked and enforced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Off,
    Warn,
    Enforce,
}

impl Mode {
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let named = |mode: &Self| mode.name().eq_ignore_ascii_case(name);
        [Self::Off, Self::Warn, Self::Enforce]
            .into_iter()
            .find(named)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Warn => "warn",
            Self::Enforce => "enforce",
        }
    }
}

/// Who may write action results. An absent list allows every value, and an empty list allows none.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Writers {
    #[serde(alias = "sub")]
    pub(crate) subjects: Option<Vec<String>>,
    #[serde(alias = "worker_image_digest")]
    pub(crate) worker_image_digests: Option<Vec<String>>,
    #[serde(alias = "git_ref")]
    pub(crate) git_refs: Option<Vec<String>>,
}

/// The services that a tenant has a backend for, and the verbs that need no token.
#[derive(Debug)]
pub(crate) struct Offering {
    pub(crate) services: Vec<Service>,
    pub(crate) anonymous: Vec<Verb>,
}

impl Offering {
    /// Whether `rpc` needs no token. Only cache calls can: an asset fetch makes the backend
    /// download any URL, which would let anyone read the backend's network.
    fn is_open(&self, rpc: Rpc) -> bool {
        let allows = |verb: &Verb| rpc.verb().is_none_or(|needed| needed == *verb);
        rpc.service() == Service::Cache && self.anonymous.iter().any(allows)
    }
}

#[derive(Debug)]
pub(crate) struct Policy {
    pub(crate) mode: Mode,
    pub(crate) tenants: BTreeMap<Tenant, Offering>,
    pub(crate) owners: Owners,
    pub(crate) writers: Writers,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accept(Tenant),
    /// Forwarded only because the mode is `warn`.
    WouldReject(Tenant, Refusal),
    Reject(Refusal),
}

/// The metric labels of a finished call or exchange. None holds text that a caller chose.
pub(crate) struct Decision {
    pub(crate) rpc: &'static str,
    pub(crate) tenant: Option<Tenant>,
    pub(crate) outcome: &'static str,
    pub(crate) reason: Option<Reason>,
}

impl Policy {
    /// Decides a call. `caller` is the outcome of checking its token.
    pub(crate) fn decide(
        &self,
        caller: Result<&Caller, &Refusal>,
        rpc: Rpc,
        instance: &str,
    ) -> Verdict {
        if let Err(refusal) = self.check_served(rpc) {
            return Verdict::Reject(refusal);
        }
        let name = self.addressed_tenant(
            caller.ok().filter(|_| self.mode != Mode::Off),
            rpc,
            instance,
        );
        let found = self.tenants.get_key_value(name);
        let is_open = || found.is_some_and(|(_, offering)| offering.is_open(rpc));
        let objection = match (self.mode, caller) {
            (Mode::Off, _) => None,
            (_, Ok(caller)) => self.authorize(caller, rpc, name).err(),
            (_, Err(refusal)) if refusal.reason == Reason::MissingToken && is_open() => None,
            (_, Err(refusal)) => Some(refusal.clone()),
        };
        match (objection, found) {
            // This comes before the check for an unknown tenant, so that a caller without access
            // can't learn which tenants exist.
            (Some(refusal), _) if self.mode == Mode::Enforce => Verdict::Reject(refusal),
            (_, None) => Verdict::Reject(unknown_tenant(rpc, name)),
            (_, Some((_, offering))) if !offering.services.contains(&rpc.service()) => {
                Verdict::Reject(unserved(rpc))
            }
            (Some(refusal), Some((tenant, _))) => Verdict::WouldReject(tenant.clone(), refusal),
            (None, Some((tenant, _))) => Verdict::Accept(tenant.clone()),
        }
    }

    /// Whether the caller of an accepted call may also write its tenant's own action cache. A
    /// caller with a layer never may. Other callers always may in the modes `off` and `warn`, and
    /// need the permission in `enforce`.
    pub(crate) fn is_trusted(&self, caller: Option<&Caller>) -> bool {
        let may_write = |caller: &Caller| {
            let grants = |scope: &Scope| matches!(scope, Scope::On(Verb::ActionCacheWrite, on) if *on == caller.tenant);
            (caller.may_do_anything() || caller.scopes.iter().any(grants))
                && self.writers.unlisted_claim(caller).is_none()
        };
        caller.is_none_or(|caller| caller.layer.is_none())
            && (self.mode != Mode::Enforce || caller.is_some_and(may_write))
    }

    /// Refuses a method that no tenant has an upstream for.
    pub(crate) fn check_served(&self, rpc: Rpc) -> Result<(), Refusal> {
        let served = self.serving(rpc.service()).next();
        served.map(drop).ok_or_else(|| unserved(rpc))
    }

    /// Whether some tenant allows `rpc` without a token, for a caller whose token check failed with
    /// `refusal`.
    pub(crate) fn may_be_anonymous(&self, refusal: &Refusal, rpc: Rpc) -> bool {
        refusal.reason == Reason::MissingToken
            && self.tenants.values().any(|offering| offering.is_open(rpc))
    }

    fn serving(&self, service: Service) -> impl Iterator<Item = &Tenant> {
        let serving = self.tenants.iter();
        serving.filter_map(move |(tenant, has)| has.services.contains(&service).then_some(tenant))
    }

    /// The name of the tenant that a call addresses. If there is none, this is the instance name,
    /// for the error message.
    fn addressed_tenant<'a>(
        &'a self,
        caller: Option<&'a Caller>,
        rpc: Rpc,
        instance: &'a str,
    ) -> &'a str {
        let tenant = match rpc.service() {
            Service::Events => self.event_tenant(caller, instance),
            _ => self.owners.of(instance),
        };
        match tenant {
            Some(tenant) => tenant.as_str(),
            None if instance.is_empty() => "default",
            None => instance,
        }
    }

    /// The tenant that a build event belongs to. Events name no instance, so normally it is the
    /// token's tenant. Without one, it is the tenant that `project` names, or else the only tenant
    /// that takes events.
    fn event_tenant<'a>(&'a self, caller: Option<&'a Caller>, project: &str) -> Option<&'a Tenant> {
        let serving = || self.serving(Service::Events);
        let serves = |tenant: &Tenant| serving().any(|one| one == tenant);
        let own = caller.filter(|caller| !caller.may_do_anything() || serves(&caller.tenant));
        let named = || (self.owners.of(project)).filter(|one| !project.is_empty() || serves(one));
        let only = || serving().next().filter(|_| serving().count() == 1);
        own.map(|caller| &caller.tenant)
            .or_else(named)
            .or_else(only)
    }

    fn authorize(&self, caller: &Caller, rpc: Rpc, tenant: &str) -> Result<(), Refusal> {
        // A result that is written to a layer affects no other build, so it needs only the
        // permission to upload blobs.
        let verb = match (rpc, &caller.layer) {
            (Rpc::UpdateActionResult, Some(_)) => Some(Verb::CasWrite),
            _ => rpc.verb(),
        };
        if !caller.may_do_anything() {
            check_scope(caller, verb, tenant)?;
        }
        // This covers pushed assets too, since later builds trust them as they do action results.
        if verb != Some(Verb::ActionCacheWrite) {
            return Ok(());
        }
        if caller.layer.is_some() {
            return Err(Reason::UntrustedWriter
                .because("a token with a layer may write only to that layer; use one without"));
        }
        match self.writers.unlisted_claim(caller) {
            Some(claim) => Err(Reason::UntrustedWriter.because(format!(
                "the token's `{claim}` may not write action results; list it in the gate's [ac_writers]"
            ))),
            None => Ok(()),
        }
    }
}

fn unknown_tenant(rpc: Rpc, name: &str) -> Refusal {
    let flag = match rpc.service() {
        Service::Events => "--bes_instance_name",
        _ => "--remote_instance_name",
    };
    Reason::UnknownTenant.because(format!(
        "this cell has no tenant `{}`; set {flag} to your tenant, or add the name to its `instances`",
        clip(name)
    ))
}

fn unserved(rpc: Rpc) -> Refusal {
    Reason::UnknownMethod.because(format!(
        "the gate doesn't serve {} here; set the tenant's `{}`",
        rpc.path(),
        rpc.service().key()
    ))
}

fn check_scope(caller: &Caller, needed: Option<Verb>, instance: &str) -> Result<(), Refusal> {
    let missing = || match needed {
        Some(verb) => format!("missing scope `{} tenant:{}`", verb.name(), clip(instance)),
        None => format!("missing a scope on `tenant:{}`", clip(instance)),
    };
    if caller.tenant.as_str() != instance {
        return Err(Reason::TenantMismatch.because(format!(
            "{}: the token is for tenant `{}`; check --remote_instance_name",
            missing(),
            caller.tenant
        )));
    }
    let grants = |scope: &Scope| match scope {
        Scope::On(verb, tenant) => *tenant == caller.tenant && needed.is_none_or(|n| n == *verb),
        Scope::System => false,
    };
    if caller.scopes.iter().any(grants) {
        Ok(())
    } else {
        Err(Reason::MissingScope.because(format!("{}; use a token that has it", missing())))
    }
}

impl Writers {
    /// The first of the caller's claims whose value isn't on its list.
    fn unlisted_claim(&self, caller: &Caller) -> Option<&'static str> {
        let claims = [
            ("sub", &self.subjects, Some(&caller.sub)),
            (
                "worker_image_digest",
                &self.worker_image_digests,
                caller.worker_image_digest.as_ref(),
            ),
            ("git_ref", &self.git_refs, caller.git_ref.as_ref()),
        ];
        claims.into_iter().find_map(|(claim, allowed, value)| {
            let allowed = allowed.as_ref()?;
            (!value.is_some_and(|value| allowed.contains(value))).then_some(claim)
        })
    }
}
