//! Reads facts about a job from its token. Each CI system has its own claim names for them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::token::Claims;

const MAX_CHARS: usize = 300;

/// Each field of the audit row, with the claims that may hold it. The first that is present is
/// used.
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
    // GitLab's `pipeline_id` identifies a run and Buildkite's doesn't, so Buildkite's
    // `build_number` comes first.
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

/// The audit fields that let an operator find the job's run. One that the token lacks is left out.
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

/// The job's full ref, such as `refs/heads/main`, which is the form that `[ac_writers]` lists.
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
