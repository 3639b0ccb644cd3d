//! `explain-uri`: describes what the helper would answer, without showing the credential.

use hallpass_core::cell::CellClaims;
use hallpass_core::internal::cli;
use hallpass_core::{Context, Result};

use crate::certificates;
use crate::credential::{self, Credential, QUOTA_HEADER};
use crate::routes::Routes;
use crate::target::Target;
use crate::{netrc, online};

/// Prints each part as soon as it is known, so that a failure shows how far the helper got.
pub(crate) fn run(
    cx: &Context,
    routes: &Routes,
    uri: &str,
    online: &online::Arguments,
) -> Result<()> {
    let target = &Target::parse(uri)?;
    let (route, credential) = credential::find(cx, routes, target)?;
    let route = format!("{} ({})", route.pattern, routes.origin(route));
    cli::print(cli::fields([("Route", Some(route))]))?;
    let credential = credential?;
    cli::print(cli::fields([("Source", Some(credential.to_string()))]))?;

    let (mut rows, expires_at) = match &credential {
        Credential::Cell { source, cell, .. } => {
            let cx = &certificates::for_cells(cx, routes, Some(target));
            let token = source.token(cx)?;
            let claims = CellClaims::of(&token)?;
            let from_gate = || "set by the gate, from the subject".to_owned();
            let scopes = (!claims.scopes.is_empty()).then(|| claims.scopes.join(", "));
            cli::print(cli::fields([
                ("Subject", claims.subject),
                ("Tenant", Some(claims.tenant.unwrap_or_else(from_gate))),
                ("Scopes", Some(scopes.unwrap_or_else(from_gate))),
                ("Expires", token.expires_at().map(|at| at.to_string())),
            ]))?;
            return online.ask(cx, cell, uri, &token);
        }
        Credential::Google(headers, credentials) => {
            let mut status = credentials.status()?;
            let account = status.impersonating.pop().or(status.claims.email);
            let quota = (headers.values().iter()).find(|(name, _)| name == QUOTA_HEADER);
            let rows = vec![
                ("Account", account),
                ("Scopes", Some(status.scopes.join(" "))),
                ("Quota project", quota.map(|(_, id)| id.expose().to_owned())),
            ];
            (rows, Some(headers.expires_at()))
        }
        Credential::Headers(headers) => {
            let names: Vec<_> = headers.values().iter().map(|(name, _)| &**name).collect();
            let rows = vec![("Headers", Some(names.join(", ")))];
            (rows, Some(headers.expires_at()))
        }
        Credential::None(_) => (Vec::new(), None),
    };
    rows.push(("Expires", expires_at.map(|at| format!("{at:.0}"))));
    rows.push(("Note", difference(cx, target, &credential).map(Into::into)));
    online.warn_if_ignored();
    cli::print(cli::fields(rows))
}

/// How this download may differ from the same one without the helper.
fn difference(cx: &Context, target: &Target, credential: &Credential) -> Option<&'static str> {
    let has_entry = netrc::has_entry(cx, target.host());
    match credential {
        Credential::Headers(headers) if headers.source() == "netrc" => Some(
            "this replaces a rule's own `auth`; for `auth_patterns`, use a `netrc` route with `bearer = true`",
        ),
        _ if has_entry => Some("the host's .netrc entry is not sent; without the helper it is"),
        Credential::None(_) => Some(
            "where the helper applies, Bazel sends neither a rule's own `auth` nor .netrc's `default` entry",
        ),
        _ => None,
    }
}
