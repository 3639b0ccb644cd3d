//! Classifies gcloud's error messages.

use crate::google::oauth;
use crate::google::scopes::Scopes;
use crate::program::Output;
use crate::{Context, Error, ErrorKind, redact};

pub(super) const LOGIN: &str = "gcloud auth login";

/// Phrases with which gcloud reports an unreachable or overloaded server.
const OUTAGE: [&str; 13] = [
    "unavailable",
    "internal_failure",
    "server_error",
    "'code': 5",
    "rate_limit",
    "resource_exhausted",
    "max retries exceeded",
    "connection aborted",
    "connection broken",
    "timed out",
    // The rest appear when a proxy or a load balancer answers with its own error page.
    "<html",
    "jsondecodeerror",
    "bad gateway",
];

/// The error for a run of gcloud that failed. `scopes` are the ones that were requested.
pub(super) fn explain(cx: &Context, output: &Output, scopes: &Scopes) -> Error {
    let said = output.stderr.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|words| said.contains(words));
    let message = match output
        .stderr
        .lines()
        .find_map(|line| line.strip_prefix("ERROR: "))
    {
        Some(line) => redact::line(cx, reason_in(line), []),
        None => output.failure(),
    };
    let failed = |kind| {
        let next_step = "run `gcloud auth print-access-token` to see more";
        Error::new(kind, format!("gcloud failed: {message}"), next_step)
    };
    if says(&["reauthentication", "invalid_rapt", "rapt_required"]) {
        oauth::reauthentication_needed(LOGIN)
    } else if says(&OUTAGE) {
        failed(ErrorKind::Unavailable)
    } else if says(&["invalid_grant"]) {
        oauth::expired(
            format_args!("gcloud can't refresh its login: {message}"),
            LOGIN,
        )
    } else if says(&["invalid scopes value"]) && !scopes.is_empty() {
        scopes.not_granted("gcp-auth login")
    } else if says(&["invalid_scope"]) && !scopes.is_empty() {
        scopes.refused(message, "gcp-auth login")
    } else if says(&["have any valid credentials", "have an active account"]) {
        let cause = "not authenticated: gcloud has no credentials for its active account";
        Error::new(ErrorKind::NotAuthenticated, cause, format!("run `{LOGIN}`"))
    } else {
        failed(ErrorKind::Refused)
    }
}

/// Strips the command's name from an error line, and the Python tuple around Google's reason.
fn reason_in(line: &str) -> &str {
    let line = match line.split_once(") ") {
        Some((command, rest)) if command.starts_with("(gcloud.") => rest,
        _ => line,
    };
    let reason = line
        .split_once(": ('")
        .and_then(|(_, rest)| rest.split_once("', {"));
    reason.map_or(line, |(reason, _)| reason)
}

pub(super) fn not_installed(configuration: &str) -> Error {
    Error::invalid(
        format!(
            "gcloud's configuration `{configuration}` has an account, but gcloud is not on PATH"
        ),
        "install it, or on Google Cloud use the machine's account with `--flow metadata`",
    )
}
