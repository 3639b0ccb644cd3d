//! An exchange for `reapi-gate explain`: the same steps, told one by one, with nothing spent.

use hallpass_core::Context;

use super::Exchange;
use super::form::Wish;
use super::verification::failed_check;
use crate::policy::Refusal;
use crate::token::Jwt;

/// Labels and their values, for the gate's operator.
type Lines = Vec<(&'static str, String)>;

impl Exchange {
    pub(crate) async fn rehearse(
        &self,
        cx: &Context,
        token: &str,
        tenant: Option<&str>,
    ) -> (Lines, Result<String, Refusal>) {
        let mut lines = Vec::new();
        let outcome = self.narrate(cx, token, tenant, &mut lines).await;
        if let Err(refusal) = &outcome {
            lines.push(("exchange", "reject".to_owned()));
            lines.push(("reject_reason", refusal.reason.name().to_owned()));
        }
        (lines, outcome)
    }

    async fn narrate(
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
        lines.extend(candidate.reasoning().into_iter().map(|line| ("rule", line)));
        let failed = candidate.failed_claims();
        if !failed.is_empty() {
            lines.push(("reject_claims", failed.join(", ")));
        }
        let wish = Wish {
            tenant: tenant.map(str::to_owned),
            verbs: None,
        };
        let grant = candidate.grant(&wish)?;
        if grant.spends_token {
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
