//! What the tokens of well-known CI systems look like, by their documentation. Apart from the merge
//! queue's names, only `check`'s advice depends on this: no decision on a token does.

use url::Url;

use crate::policy::admission::Condition;

/// What a claim's values look like. Lists are words with a space between.
pub(super) enum Form {
    /// One of these patterns, and an example.
    Like(&'static str, &'static str),
    /// None of these patterns, and what to do instead.
    Unlike(&'static str, &'static str),
    /// Unless it has `**`, a rule's value like these misses what its author meant; and what to do.
    Misleading(&'static str, &'static str),
    /// One of these words, to which the system may add.
    Word(&'static str),
    Flag,
    Number,
}

/// A job that runs code nobody has reviewed, as patterns for the claims that tell it from others.
pub(super) struct Unreviewed {
    pub(super) who: &'static str,
    pub(super) claims: &'static [(&'static str, &'static str)],
}

pub(super) struct System {
    pub(super) name: &'static str,
    /// The issuer that everybody's jobs share.
    pub(super) public_issuer: &'static str,
    is_issuer: fn(host: &str, path: &str) -> bool,
    /// Claims that give the system away, at an address that doesn't.
    telltales: &'static str,
    pub(super) claims: &'static str,
    /// The claims that say best whose job it is.
    pub(super) owner: &'static str,
    /// Claims that name an owner in only some values, and patterns for how those values start.
    pub(super) owned: &'static [(&'static str, &'static str)],
    /// How to keep unreviewed code from writing.
    pub(super) reviewed: &'static str,
    pub(super) forms: &'static [(&'static str, Form)],
    pub(super) unreviewed: &'static [Unreviewed],
}

pub(super) const REGISTERED_CLAIMS: &str = "iss sub aud exp iat nbf jti";
/// Events whose jobs carry the default branch's `ref` while they may run a stranger's code.
pub(super) const RISKY_EVENTS: &str = "pull_request_target workflow_run issue_comment";

pub(super) const GITHUB: System = System {
    name: "GitHub",
    public_issuer: "https://token.actions.githubusercontent.com",
    is_issuer: |host, path| host.starts_with("token.actions.") || path == "/_services/token",
    telltales: "repository repository_id repository_owner repository_owner_id event_name job_workflow_ref",
    claims: "actor actor_id base_ref check_run_id enterprise enterprise_id environment environment_node_id \
        event_name head_ref job_workflow_ref job_workflow_sha ref ref_protected ref_type repository \
        repository_id repository_owner repository_owner_id repository_visibility run_attempt run_id \
        run_number runner_environment sha workflow workflow_ref workflow_sha repo_property_*",
    owner: "`repository_id` or `repository_owner_id`",
    // Any repository may have its `sub` made of other claims, such as `environment:release`.
    owned: &[(
        "sub",
        "repo:** repository:** repository_id:** repository_owner** enterprise** workflow_ref:** \
        **:repo:*/** **:repository:*/** **:repository_id:** **:repository_owner**",
    )],
    reviewed: "pin both `ref` and `event_name`",
    forms: &[
        (
            "ref",
            Form::Like("refs/heads/** refs/tags/** refs/pull/**", "refs/heads/main"),
        ),
        (
            "sub",
            Form::Misleading(
                "repo:*/*:ref:*",
                "write it like \"repo:OWNER/NAME:ref:refs/heads/main\"",
            ),
        ),
        ("repository", Form::Like("*/*", "OWNER/NAME")),
        (
            "workflow_ref",
            Form::Like(
                "*/*/**@**",
                "OWNER/NAME/.github/workflows/FILE@refs/heads/main",
            ),
        ),
        (
            "job_workflow_ref",
            Form::Like(
                "*/*/**@**",
                "OWNER/NAME/.github/workflows/FILE@refs/heads/main",
            ),
        ),
        ("repository_id", Form::Number),
        ("repository_owner_id", Form::Number),
        ("ref_protected", Form::Flag),
        ("ref_type", Form::Word("branch tag")),
        (
            "event_name",
            Form::Word(
                "branch_protection_rule check_run check_suite create delete deployment deployment_status \
            discussion discussion_comment dynamic fork gollum image_version issue_comment issues label \
            merge_group milestone page_build public pull_request pull_request_review \
            pull_request_review_comment pull_request_target push registry_package release \
            repository_dispatch schedule status watch workflow_call workflow_dispatch workflow_run",
            ),
        ),
    ],
    unreviewed: &[
        Unreviewed {
            who: "a pull request",
            claims: &[
                (
                    "event_name",
                    "pull_request pull_request_review pull_request_review_comment",
                ),
                ("ref", "refs/pull/*/merge"),
                ("ref_type", "branch"),
                ("ref_protected", "false"),
                ("sub", "**:pull_request **:environment:*"),
                ("workflow_ref", "**@refs/pull/*/merge"),
            ],
        },
        Unreviewed {
            who: "a pull request, by way of pull_request_target, workflow_run or issue_comment,",
            claims: &[
                ("event_name", RISKY_EVENTS),
                ("ref", "refs/heads/**"),
                ("ref_type", "branch"),
            ],
        },
        Unreviewed {
            who: "a pull request's branch",
            claims: &[
                ("event_name", "push workflow_dispatch create deployment"),
                ("ref", "refs/heads/any-branch"),
                ("ref_type", "branch"),
                ("ref_protected", "false"),
                ("sub", "**:ref:refs/heads/any-branch **:environment:*"),
                ("workflow_ref", "**@refs/heads/any-branch"),
            ],
        },
    ],
};

const GITLAB: System = System {
    name: "GitLab",
    public_issuer: "https://gitlab.com",
    is_issuer: |host, _| host.split('.').any(|label| label == "gitlab"),
    telltales: "project_id project_path namespace_id namespace_path pipeline_source ref_path",
    claims: "ci_config_ref_uri ci_config_sha deployment_tier environment environment_action \
        environment_protected groups_direct job_id job_source job_namespace_id job_namespace_path \
        job_project_id job_project_path source_namespace_id source_namespace_path source_project_id \
        source_project_path namespace_id namespace_path pipeline_id pipeline_source project_id project_path \
        project_visibility ref ref_path ref_protected ref_type runner_environment runner_id sha \
        user_access_level user_email user_id user_identities user_login",
    owner: "`project_id` or `namespace_id`",
    owned: &[("ci_config_ref_uri", "*/*/**")],
    reviewed: "pin `project_id`, with `ref_protected = \"true\"`",
    forms: &[
        (
            "ref",
            Form::Unlike(
                "refs/heads/** refs/tags/**",
                "give the bare name, or use `ref_path`",
            ),
        ),
        ("ref_path", Form::Like("refs/**", "refs/heads/main")),
        ("project_path", Form::Like("*/**", "GROUP/PROJECT")),
        ("project_id", Form::Number),
        ("namespace_id", Form::Number),
        ("ref_protected", Form::Flag),
        ("environment_protected", Form::Flag),
        ("ref_type", Form::Word("branch tag")),
        (
            "pipeline_source",
            Form::Word(
                "api chat external external_pull_request_event merge_request_event ondemand_dast_scan \
            ondemand_dast_validation parent_pipeline pipeline push schedule \
            security_orchestration_policy trigger web webide",
            ),
        ),
    ],
    unreviewed: &[
        // Its `ref` is its source branch's name, which may be `main`.
        Unreviewed {
            who: "a merge request",
            claims: &[
                ("pipeline_source", "merge_request_event"),
                ("ref_type", "branch"),
                ("ref_protected", "false"),
                ("environment_protected", "false"),
            ],
        },
        Unreviewed {
            who: "a merge request's branch",
            claims: &[
                ("ref", "any-branch"),
                ("ref_path", "refs/heads/any-branch"),
                ("ref_type", "branch"),
                ("ref_protected", "false"),
                ("environment_protected", "false"),
                ("sub", "**:ref:any-branch"),
            ],
        },
        // It may run in the parent, which `job_project_id` then names, with a ref that the fork protects.
        Unreviewed {
            who: "a fork's merge request",
            claims: &[
                ("pipeline_source", "merge_request_event"),
                ("ref_type", "branch"),
                ("sub", "job_project_**"),
                ("project_id", ""),
                ("project_path", ""),
                ("namespace_id", ""),
                ("namespace_path", ""),
                ("source_project_id", ""),
                ("source_project_path", ""),
                ("source_namespace_id", ""),
                ("source_namespace_path", ""),
            ],
        },
    ],
};

const BUILDKITE: System = System {
    name: "Buildkite",
    public_issuer: "https://agent.buildkite.com",
    is_issuer: |host, _| host == "agent.buildkite.com",
    telltales: "organization_slug pipeline_slug build_branch",
    claims: "agent_id build_branch build_commit build_id build_number build_source build_tag cluster_id \
        cluster_name job_id organization_id organization_slug pipeline_id pipeline_slug queue_id queue_key \
        runner_environment step_key agent_tag:**",
    owner: "`organization_slug` or `organization_id`",
    owned: &[],
    reviewed: "pin `build_branch`",
    forms: &[
        (
            "build_branch",
            Form::Unlike("refs/heads/**", "give the bare name"),
        ),
        (
            "build_source",
            Form::Word("api schedule trigger_job ui webhook"),
        ),
    ],
    unreviewed: &[Unreviewed {
        who: "a pull request",
        claims: &[
            ("build_branch", "any-branch"),
            ("build_tag", ""),
            (
                "sub",
                "organization:*:pipeline:*:ref:refs/heads/any-branch:commit:*:step:*",
            ),
        ],
    }],
};

const ALL: [&System; 3] = [&GITHUB, &GITLAB, &BUILDKITE];

impl System {
    pub(super) fn at(issuer: &str) -> Option<&'static Self> {
        let url = Url::parse(issuer).ok()?;
        let host = url.host_str()?;
        ALL.into_iter()
            .find(|system| (system.is_issuer)(host, url.path()))
    }

    pub(super) fn suggested_by(conditions: &[Condition]) -> Option<&'static Self> {
        let is_used = |name: &str| conditions.iter().any(|condition| condition.claim == name);
        ALL.into_iter()
            .find(|system| system.telltales.split(' ').any(is_used))
    }
}
