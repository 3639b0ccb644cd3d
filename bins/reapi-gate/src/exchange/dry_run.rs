//! A dry run of the exchange, for `reapi-gate explain`. It takes the same steps and reports each
//! one, but doesn't record the subject token as used.

use hallpass_core::Context;

use super::Exchange;
use super::form::Requested;
use super::verification::failed_check;
use crate::policy::Refusal;
use crate::token::Jwt;

/// The lines of the report, as names and values.
type Lines = Vec<(&'static str, String)>;

impl Exchange {
    /// Returns the report, and the token that the exchange would mint or its refusal.
    pub(crate) async fn dry_run(
        &self,
        cx: &Context,
        token: &str,
        tenant: Option<&str>,
    ) -> (Lines, Result<String, Refusal>) {
        let mut lines = Vec::new();
        let outcome = self.dry_run_steps(cx, token, tenant, &mut lines).await;
        if let Err(refusal) = &outcome {
            lines.push(("exchange", "reject".to_owned()));
            lines.push(("reject_reason", refusal.reason.name().to_owned()));
        }
        (lines, outcome)
    }

    async fn dry_run_steps(
        &self,
        cx: &Context,
        token: &str,
        tenant: Option<&str>,
        lines: &mut Lines,
    ) -> Result<String, Refusal> {
        let jwt = Jwt::parse(token)?;
        let candidate = self
            .subjects
            .verify(cx, &jwt)
            .await
            .inspect_err(|refusal| {
                lines.extend(failed_check(refusal).map(|claim| ("reject_claims", claim)));
            })?;
        lines.push((
            "subject",
            format!("{} at {}", candidate.name()?, jwt.issuer()),
        ));
        lines.extend(
            candidate
                .explain_rules()
                .into_iter()
                .map(|line| ("rule", line)),
        );
        let failed = candidate.failed_claims();
        if !failed.is_empty() {
            lines.push(("reject_claims", failed.join(", ")));
        }
        let requested = Requested {
            tenant: tenant.map(str::to_owned),
            verbs: None,
        };
        let grant = candidate.grant(&requested)?;
        if grant.is_single_use {
            candidate.claims.required_text("jti")?;
        }
        lines.push((
            "exchange",
            format!("accept, for {} with {}", grant.tenant, grant.scope()),
        ));
        let none = || {
            Some(format!(
                "none, since {}",
                candidate.why_no_layer(&grant.tenant)?
            ))
        };
        let layer = grant.layer.as_ref().map(ToString::to_string).or_else(none);
        lines.extend(layer.map(|layer| ("layer", layer)));
        Ok(self.mint(cx, &candidate, &grant)?.token)
    }
}
