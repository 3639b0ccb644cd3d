//! `print-bazelrc`: the `--credential_helper` lines that make Bazel ask about each route's hosts.

use hallpass_core::Result;
use hallpass_core::internal::cli;

use crate::own_program::PROGRAM;
use crate::routes::{Pattern, Route, Routes, Source};

/// Prints one line for each scope, and warns about the scopes that can break a working download.
pub(crate) fn print(routes: &Routes) -> Result<()> {
    let (mut lines, mut warnings) = (Vec::new(), Vec::new());
    let served = (routes.iter()).filter(|route| !matches!(route.source, Source::None));
    for route in served {
        let Some(scope) = route.pattern.bazel_scope() else {
            continue;
        };
        let (separator, name) = match scope.as_str() {
            "" => ("", "the line with no scope".to_owned()),
            scope => ("=", format!("the line for {scope}")),
        };
        let line = format!("common --credential_helper={scope}{separator}{PROGRAM}");
        if !lines.contains(&line) {
            lines.push(line);
            warnings.extend(risk(route).map(|risk| format!("warning: {name} {risk}")));
        }
    }
    cli::print(lines.join("\n"))?;
    warnings.into_iter().for_each(cli::say);
    Ok(())
}

/// What may stop working within this route's scope, where Bazel ignores a rule's own `auth`.
fn risk(route: &Route) -> Option<&'static str> {
    match (&route.pattern, &route.source) {
        (Pattern::Aws(..), _) => Some(
            "covers more than S3 and ECR: other hosts, such as CodeArtifact's, get only their .netrc entry and lose a rule's own `auth`; scope it to your buckets' hosts if you use one",
        ),
        (Pattern::Any { .. }, _) => Some(
            "makes Bazel ignore every rule's own `auth`, such as the registry tokens of rules_oci; give each such host a route",
        ),
        (_, Source::Oci { anonymous: false }) => Some(
            "makes Bazel ignore the token that a rule such as rules_oci gets for a public image; add an `oci` route with `anonymous = true` to pull without a login",
        ),
        _ => None,
    }
}
