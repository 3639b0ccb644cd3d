//! What each CI system calls the things that the gate records about a job.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::token::Claims;

const MAX_CHARS: usize = 300;

/// A field of the audit row, and the claims that may hold it: GitHub's, GitLab's, then others'.
const FIELDS: [(&str, &[&str]); 6] = [
    (
        "repository",
        &[
            "repository",
            "project_path",
            "pipeline_slug",
            "oidc.circleci.com/vcs-origin",
        ],
    ),
    ("sha", &["sha", "build_commit"]),
    // Buildkite's `pipeline_id` is no run's, so its build number comes first.
    (
        "run_id",
        &[
            "run_id",
            "build_number",
            "pipeline_id",
            "oidc.circleci.com/workflow-id",
        ],
    ),
    (
        "job_id",
        &["check_run_id", "job_id", "oidc.circleci.com/job-id"],
    ),
    ("actor", &["actor", "user_login", "preferred_username"]),
    (
        "workflow_ref",
        &["workflow_ref", "ci_config_ref_uri", "step_key"],
    ),
];

/// What leads from an audit row to the run. A field that the token lacks is left out.
pub(super) fn for_audit(claims: &Claims) -> BTreeMap<&'static str, String> {
    let text = |name: &&str| match claims.0.get(*name)? {
        Value::Number(number) => Some(number.to_string()),
        _ => claims
            .text(name)
            .map(|text| text.chars().take(MAX_CHARS).collect()),
    };
    let field = |(field, names): (_, &[&str])| Some((field, names.iter().find_map(text)?));
    FIELDS.into_iter().filter_map(field).collect()
}

/// The job's ref in full, as `[ac_writers]` lists it for every system.
pub(super) fn git_ref(claims: &Claims) -> Option<String> {
    let places = [
        ("ref_path", ""),
        ("ref", ""),
        ("build_tag", "refs/tags/"),
        ("build_branch", "refs/heads/"),
        ("oidc.circleci.com/vcs-ref", ""),
    ];
    let full = |(name, prefix)| Some(format!("{prefix}{}", claims.text(name)?));
    places.into_iter().find_map(full)
}
