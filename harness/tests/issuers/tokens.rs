//! Mock claims, in the shape that each issuer's documentation gives.

use serde_json::{Value, json};

use crate::support::gate::{WEB, claims, now, with};

pub(super) const SHA: &str = "5e1f0c7a9b3d4e6f8a0b1c2d3e4f5a6b7c8d9e0f";

fn job(own: Value) -> Value {
    with(
        with(claims(WEB, &[]), json!({"tenant": null, "scopes": null})),
        own,
    )
}

/// A pipeline of `example/web` on `branch`. Only `main` and release branches are protected.
pub(super) fn gitlab(branch: &str, changes: Value) -> Value {
    let protected = branch == "main" || branch.starts_with("release/");
    let own = json!({
        "iss": "https://gitlab.example.com", "sub": format!("project_path:example/web:ref_type:branch:ref:{branch}"),
        "namespace_id": "7", "namespace_path": "example", "project_id": "42", "project_path": "example/web",
        "user_id": "3", "user_login": "dev-a", "user_email": "dev-a@example.com",
        "pipeline_id": "574", "pipeline_source": "push", "job_id": "302", "runner_id": 1, "sha": SHA,
        "ref": branch, "ref_type": "branch", "ref_path": format!("refs/heads/{branch}"), "ref_protected": protected.to_string(),
        "ci_config_ref_uri": format!("gitlab.example.com/example/web//.gitlab-ci.yml@refs/heads/{branch}"),
    });
    with(job(own), changes)
}

/// It has no `jti`, and its build number is a number.
pub(super) fn buildkite(branch: &str, changes: Value) -> Value {
    let own = json!({
        "iss": "https://agent.buildkite.com", "jti": null,
        "sub": format!("organization:example:pipeline:web:ref:refs/heads/{branch}:commit:{SHA}:step:build"),
        "organization_slug": "example", "pipeline_slug": "web", "build_number": 19, "build_branch": branch,
        "build_commit": SHA, "step_key": "build", "job_id": "0190-job", "agent_id": "0190-agent", "build_source": "webhook",
    });
    with(job(own), changes)
}

pub(super) fn github(event: &str, git_ref: &str, changes: Value) -> Value {
    let workflow = format!("example/web/.github/workflows/ci.yml@{git_ref}");
    let own = json!({
        "iss": "https://token.actions.githubusercontent.com", "sub": format!("repo:example/web:ref:{git_ref}"),
        "repository": "example/web", "repository_id": "1001", "repository_owner": "example", "repository_owner_id": "77",
        "ref": git_ref, "event_name": event, "head_ref": "", "base_ref": "", "sha": SHA, "actor": "dev-a",
        "run_id": "9001", "run_attempt": "1", "check_run_id": "55", "workflow_ref": workflow, "job_workflow_ref": workflow,
    });
    with(job(own), changes)
}

pub(super) fn person(issuer: &str, client: &str, changes: Value) -> Value {
    with(
        json!({"iss": issuer, "aud": client, "sub": "Xq3-opaque", "iat": now(), "exp": now() + 3600}),
        changes,
    )
}

/// It has an `email` that nobody has verified, and no `email_verified`.
pub(super) fn entra(changes: Value) -> Value {
    let id = |n: u8| format!("0a1b2c3d-0000-4000-8000-00000000000{n}");
    let own = json!({
        "ver": "2.0", "tid": id(1), "oid": id(9), "nbf": now(), "groups": [id(8), id(3)],
        "preferred_username": "dev-a@example.com", "email": "dev-a@example.com",
    });
    with(
        person(
            &format!("https://login.microsoftonline.com/{}/v2.0", id(1)),
            &id(2),
            own,
        ),
        changes,
    )
}

pub(super) fn okta(changes: Value) -> Value {
    let own = json!({"ver": 1, "jti": "ID.x", "amr": ["pwd"], "email": "dev-a@example.com", "groups": ["Everyone", "Engineering"]});
    with(
        person(
            "https://example.okta.com/oauth2/default",
            "0oa0example0client",
            own,
        ),
        changes,
    )
}
