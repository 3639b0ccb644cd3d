//! Formats the output of the `status` command as text.

use hallpass_core::google::Status;
use hallpass_core::internal::cli;

pub(crate) fn describe(status: &Status) -> String {
    let joined = |items: &[String], between| (!items.is_empty()).then(|| items.join(between));
    let expiry = status.expires_at.map(|at| at.to_string());
    cli::fields([
        ("Flow", Some(status.flow.to_string())),
        ("Why", Some(status.reason.clone())),
        ("Identity", Some(status.identity_type.to_string())),
        ("Email", status.claims.email.clone()),
        ("Name", status.claims.name.clone()),
        ("Impersonating", joined(&status.impersonating, " -> ")),
        ("Scopes", joined(&status.scopes, " ")),
        ("Project", status.project.clone()),
        ("Quota project", status.quota_project.clone()),
        (
            "Login kept in",
            status.storage.as_ref().map(ToString::to_string),
        ),
        (
            "Expires",
            expiry.or_else(|| Some("unknown, so the token isn't cached".to_owned())),
        ),
    ])
}
