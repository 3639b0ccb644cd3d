//! `explain-uri`: what the helper would answer, without the token.

use hallpass_core::cell::CellClaims;
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};

use crate::credential::Credential;
use crate::online;
use crate::routes::{Routes, Target};

/// Prints each part as it is learned, so that a failure shows how far it got.
pub(crate) fn run(
    cx: &Context,
    routes: &Routes,
    uri: &str,
    online: &online::Arguments,
) -> Result<()> {
    let target = &Target::parse(uri)?;
    let route = routes.find(cx, target)?;
    cli::print(cli::fields([(
        "Route",
        Some(format!("{} ({})", route.pattern, routes.origin(route))),
    )]))?;
    let cell_to_ask = online.cell(&route.source);
    let credential = Credential::resolve(cx, routes, route, target)?;
    cli::print(cli::fields([("Source", Some(credential.to_string()))]))?;
    if let Credential::Download(_, headers) = &credential {
        let names: Vec<_> = headers.values.iter().map(|(name, _)| &**name).collect();
        return cli::print(cli::fields([
            ("Headers", Some(names.join(", "))),
            ("Expires", Some(format!("{:.0}", headers.expires_at))),
        ]));
    }
    let Some(grant) = credential.grant(cx)? else {
        return Ok(());
    };

    let mut rows = match &credential {
        Credential::Cell(_) => {
            let claims = CellClaims::of(&grant.token)?;
            let from_gate = || "set by the gate, from the subject".to_owned();
            let scopes = (!claims.scopes.is_empty()).then(|| claims.scopes.join(", "));
            vec![
                ("Subject", claims.subject),
                ("Tenant", Some(claims.tenant.unwrap_or_else(from_gate))),
                ("Scopes", Some(scopes.unwrap_or_else(from_gate))),
            ]
        }
        Credential::Google(credentials) => {
            let mut status = credentials.status()?;
            vec![
                (
                    "Account",
                    status.impersonating.pop().or(status.claims.email),
                ),
                ("Scopes", Some(status.scopes.join(" "))),
                ("Quota project", grant.quota_project),
            ]
        }
        Credential::GoogleId { .. } | Credential::Download(..) | Credential::None(_) => Vec::new(),
    };
    let expiry = grant.token.expires_at();
    rows.push((
        "Expires",
        Some(expiry.map_or_else(|| "unknown".to_owned(), |at| at.to_string())),
    ));
    cli::print(cli::fields(rows))?;
    cell_to_ask.map_or(Ok(()), |cell| online.ask(cx, cell, uri, &grant.token))
}
