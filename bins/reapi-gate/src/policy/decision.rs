//! The decision: caller, RPC and instance in, verdict out.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::{Reason, Refusal, Rpc, Scope, Tenant, Verb};
use crate::base::clip;

/// What a token that passed every rule says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    pub(crate) iss: String,
    pub(crate) sub: String,
    pub(crate) jti: String,
    pub(crate) tenant: Tenant,
    pub(crate) scopes: Vec<Scope>,
    pub(crate) worker_image_digest: Option<String>,
    pub(crate) git_ref: Option<String>,
}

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

/// Who may write action results. A list that is absent allows every value, an empty one none.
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

#[derive(Debug)]
pub(crate) struct Policy {
    pub(crate) mode: Mode,
    pub(crate) tenants: BTreeSet<Tenant>,
    pub(crate) writers: Writers,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accept(Tenant),
    /// Forwarded only because the mode is `warn`.
    WouldReject(Tenant, Refusal),
    Reject(Refusal),
}

/// How a call or an exchange ended, in words that no caller chose.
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
        let instance = if instance.is_empty() {
            "default"
        } else {
            instance
        };
        let objection = match (self.mode, caller) {
            (Mode::Off, _) => None,
            (_, Ok(caller)) => self.authorize(caller, rpc, instance).err(),
            (_, Err(refusal)) => Some(refusal.clone()),
        };
        match (objection, self.tenants.get(instance)) {
            // Ahead of the lookup, so that a stranger doesn't learn which tenants exist.
            (Some(refusal), _) if self.mode == Mode::Enforce => Verdict::Reject(refusal),
            (_, None) => Verdict::Reject(Reason::UnknownTenant.because(format!(
                "this cell has no tenant `{}`; set --remote_instance_name to your tenant",
                clip(instance)
            ))),
            (Some(refusal), Some(tenant)) => Verdict::WouldReject(tenant.clone(), refusal),
            (None, Some(tenant)) => Verdict::Accept(tenant.clone()),
        }
    }

    fn authorize(&self, caller: &Caller, rpc: Rpc, instance: &str) -> Result<(), Refusal> {
        if !(caller.tenant.is_system() && caller.scopes.contains(&Scope::System)) {
            check_scope(caller, rpc.verb(), instance)?;
        }
        if rpc == Rpc::UpdateActionResult {
            self.writers.attest(caller)?;
        }
        Ok(())
    }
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
    fn attest(&self, caller: &Caller) -> Result<(), Refusal> {
        for (claim, allowed, value) in [
            ("sub", &self.subjects, Some(&caller.sub)),
            (
                "worker_image_digest",
                &self.worker_image_digests,
                caller.worker_image_digest.as_ref(),
            ),
            ("git_ref", &self.git_refs, caller.git_ref.as_ref()),
        ] {
            if let Some(allowed) = allowed
                && !value.is_some_and(|value| allowed.contains(value))
            {
                return Err(Reason::UntrustedWriter.because(format!(
                    "the token's `{claim}` may not write action results; list it in the gate's [ac_writers]"
                )));
            }
        }
        Ok(())
    }
}
