//! What the tokens of GitHub, GitLab and Buildkite look like, according to their documentation.

use url::Url;

use crate::policy::admission::Condition;

/// What a claim's values look like. Each list is a string with spaces between its items.
pub(super) enum ValueShape {
    /// The value fits one of these patterns. The second field is an example.
    Like(&'static str, &'static str),
    /// The value fits none of these patterns. The second field says what to write instead.
    Unlike(&'static str, &'static str),
    /// A value like these is valid but rarely meant, unless it has `**`. The second field says what
    /// to write instead.
    Misleading(&'static str, &'static str),
    /// The value is one of these words. The system may add more.
    Word(&'static str),
    Flag,
    Number,
}

/// A kind of job that runs unreviewed code, such as a pull request's.
pub(super) struct Unreviewed {
    pub(super) who: &'static str,
    /// The values that such a job's claims can have. If a claim's list is empty, any condition on
    /// that claim excludes the job.
    pub(super) claims: &'static [(&'static str, &'static str)],
}

/// A CI system.
pub(super) struct System {
    pub(super) name: &'static str,
    /// The issuer of its hosted service, which all customers share.
    pub(super) public_issuer: &'static str,
    is_issuer: fn(host: &str, path: &str) -> bool,
    /// Claims by which a rule for this system can be recognized when its issuer's URL is
    /// unfamiliar.
    distinctive_claims: &'static str,
    pub(super) claims: &'static str,
    /// For advice: the claims that best identify a job's owner.
    pub(super) owner: &'static str,
    /// Claims that identify an owner only when their value starts like one of these patterns.
    pub(super) owned: &'static [(&'static str, &'static str)],
    /// For advice: how to keep unreviewed code from writing.
    pub(super) reviewed: &'static str,
    pub(super) forms: &'static [(&'static str, ValueShape)],
    pub(super) unreviewed: &'static [Unreviewed],
}

pub(super) const REGISTERED_CLAIMS: &str = "iss sub aud exp iat nbf jti";
/// GitHub events whose jobs have the default branch's `ref` but may run code from a pull request.
pub(super) const RISKY_EVENTS: &str = "pull_request_target workflow_run issue_comment";

pub(super) const GITHUB: System = System {
    name: "GitHub",
    public_issuer: "https://token.actions.githubusercontent.com",
    is_issuer: |host, path| host.starts_with("token.actions.") || path == "/_services/token",
    distinctive_claims: "repository repository_id repository_owner repository_owner_id event_name job_workflow_ref",
    claims: "actor actor_id base_ref check_run_id enterprise enterprise_id environment environment_node_id \
        event_name head_ref job_workflow_ref job_workflow_sha ref ref_protected ref_type repository \
        repository_id repository_owner repository_owner_id repository_visibility run_attempt run_id \
        run_number runner_environment sha workflow workflow_ref workflow_sha repo_property_*",
    owner: "`repository_id` or `repository_owner_id`",
    // A repository can customize its `sub` to leave out its name, as in `environment:release`.
    owned: &[(
        "sub",
        "repo:** repository:** repository_id:** repository_owner** enterprise** workflow_ref:** \
        **:repo:*/** **:repository:*/** **:repository_id:** **:repository_owner**",
    )],
    reviewed: "pin both `ref` and `event_name`",
    forms: &[
        (
            "ref",
            ValueShape::Like("refs/heads/** refs/tags/** refs/pull/**", "refs/heads/main"),
        ),
        (
            "sub",
            ValueShape::Misleading(
                "repo:*/*:ref:*",
                "write it like \"repo:OWNER/NAME:ref:refs/heads/main\"",
            ),
        ),
        ("repository", ValueShape::Like("*/*", "OWNER/NAME")),
        (
            "workflow_ref",
            ValueShape::Like(
                "*/*/**@**",
                "OWNER/NAME/.github/workflows/FILE@refs/heads/main",
            ),
        ),
        (
            "job_workflow_ref",
            ValueShape::Like(
                "*/*/**@**",
                "OWNER/NAME/.github/workflows/FILE@refs/heads/main",
            ),
        ),
        ("repository_id", ValueShape::Number),
        ("repository_owner_id", ValueShape::Number),
        ("ref_protected", ValueShape::Flag),
        ("ref_type", ValueShape::Word("branch tag")),
        (
            "event_name",
            ValueShape::Word(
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
    distinctive_claims: "project_id project_path namespace_id namespace_path pipeline_source ref_path",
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
            ValueShape::Unlike(
                "refs/heads/** refs/tags/**",
                "give the bare name, or use `ref_path`",
            ),
        ),
        ("ref_path", ValueShape::Like("refs/**", "refs/heads/main")),
        ("project_path", ValueShape::Like("*/**", "GROUP/PROJECT")),
        ("project_id", ValueShape::Number),
        ("namespace_id", ValueShape::Number),
        ("ref_protected", ValueShape::Flag),
        ("environment_protected", ValueShape::Flag),
        ("ref_type", ValueShape::Word("branch tag")),
        (
            "pipeline_source",
            ValueShape::Word(
                "api chat external external_pull_request_event merge_request_event ondemand_dast_scan \
            ondemand_dast_validation parent_pipeline pipeline push schedule \
            security_orchestration_policy trigger web webide",
            ),
        ),
    ],
    unreviewed: &[
        // A merge request's `ref` is the name of its source branch, which may be `main`.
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
        // A fork's merge request can run in the parent project. `job_project_id` then names the
        // parent, and `ref_protected` describes the fork's branch.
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
    distinctive_claims: "organization_slug pipeline_slug build_branch",
    claims: "agent_id build_branch build_commit build_id build_number build_source build_tag cluster_id \
        cluster_name job_id organization_id organization_slug pipeline_id pipeline_slug queue_id queue_key \
        runner_environment step_key agent_tag:**",
    owner: "`organization_slug` or `organization_id`",
    owned: &[],
    reviewed: "pin `build_branch`",
    forms: &[
        (
            "build_branch",
            ValueShape::Unlike("refs/heads/**", "give the bare name"),
        ),
        (
            "build_source",
            ValueShape::Word("api schedule trigger_job ui webhook"),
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
            .find(|system| system.distinctive_claims.split(' ').any(is_used))
    }
}
