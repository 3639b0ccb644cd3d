//! What `reapi-gate check` says of rules that can never match, or that admit too many.

use super::{config, site_with};
use crate::support::{Run, snapshot};

const GITHUB: &str = "https://token.actions.githubusercontent.com";
const GITLAB: &str = "https://gitlab.example.com";

pub(super) fn job(issuer: &str, claims: &str, scopes: &str) -> String {
    format!(
        "[[exchange.jobs]]\nissuer = '{issuer}'\nclaims = {{ {claims} }}\ntenant = 'spoke-web'\nscopes = [{scopes}]\n"
    )
}

pub(super) fn reader(issuer: &str, claims: &str) -> String {
    job(issuer, claims, "'cas:Read'")
}

fn writer(issuer: &str, claims: &str) -> String {
    job(issuer, claims, "'actioncache:Write'")
}

fn repository(keys: &str) -> String {
    format!(
        "[exchange.github]\n[[exchange.github.repositories]]\nrepository = 'example/web'\nrepository_id = 1\ntenant = 'spoke-web'\n{keys}"
    )
}

pub(super) fn people(issuer: &str, keys: &str) -> String {
    format!("[[exchange.developers]]\nissuer = '{issuer}'\ntenants = ['spoke-web']\n{keys}")
}

/// What `check` says of each config, all of which must end with `code`.
#[track_caller]
pub(super) fn check_each(configs: &[String], code: i32) -> String {
    let site = site_with("");
    let check = |rules: &String| {
        site.sandbox.write("gate.toml", config(&site, rules));
        let ran = site
            .sandbox
            .line("reapi-gate check --config gate.toml")
            .run();
        assert_eq!(ran.code, Some(code), "{rules}\n{ran}");
        let line = site
            .sandbox
            .read("gate.toml")
            .lines()
            .position(|line| line.starts_with("claims"));
        let said = ran
            .stderr
            .replace(
                &format!("line {};", line.unwrap_or_default() + 1),
                "line [N];",
            )
            .replace("reapi-gate: ", "")
            .replace("gate.toml: ", "");
        if said.is_empty() {
            "(nothing)\n".to_owned()
        } else {
            said
        }
    };
    configs.iter().map(check).collect()
}

#[tokio::test]
async fn a_new_rule_that_admits_anyone_is_an_error() {
    let configs = [
        reader(GITLAB, ""),
        reader(GITLAB, "project_path = 'example/*'"),
        reader(GITLAB, "project_id = ['42', '*']"),
        reader(
            "https://ci.example",
            "aud = 'gf-reapi-cell.gf-rbe.svc', iss = 'https://ci.example'",
        ),
        reader("https://gitlab.com", "ref = 'main', ref_protected = true"),
        reader(
            GITHUB,
            "environment = 'release', repository = 'example*/web'",
        ),
        reader(
            GITHUB,
            "job_workflow_ref = 'example/ci/.github/workflows/a.yml@refs/heads/main'",
        ),
        reader("https://agent.buildkite.com", "pipeline_slug = 'web'"),
        reader(
            GITHUB,
            "repo_property_team = 'web', actor = 'dependabot[bot]'",
        ),
        reader(GITHUB, "sub = 'environment:release'"),
        reader("https://agent.buildkite.com", "'agent_tag:team' = 'web'"),
        reader(
            "https://gitlab.com",
            "runner_id = 1, ci_config_ref_uri = 'gitlab.com/**'",
        ),
        people(
            "https://gitlab.com",
            "groups = ['example', 'example/**', 'example*']",
        ),
        reader("https://cache.example", "sub = 'a'"),
        people("https://login.example", "groups = ['**']"),
    ];
    snapshot!(check_each(&configs, 1), @r#"
    exchange.jobs[0]: it pins no claim exactly, so it may admit anyone with a token from the issuer; give `project_id` or `namespace_id` an exact value
    exchange.jobs[0]: it pins no claim exactly, so it may admit anyone with a token from the issuer; give `project_id` or `namespace_id` an exact value
    exchange.jobs[0]: it pins no claim exactly, so it may admit anyone with a token from the issuer; give `project_id` or `namespace_id` an exact value
    exchange.jobs[0]: it pins no claim exactly, so it may admit anyone with a token from the issuer; give the claim that names your project an exact value
    exchange.jobs[0]: it admits anyone at https://gitlab.com, since any project's job can have this `ref` and `ref_protected`; give `project_id` or `namespace_id` an exact value
    exchange.jobs[0]: it admits anyone at https://token.actions.githubusercontent.com, since any project's job can have this `environment`; give `repository_id` or `repository_owner_id` an exact value
    exchange.jobs[0]: it admits anyone at https://token.actions.githubusercontent.com, since any project's job can have this `job_workflow_ref`; give `repository_id` or `repository_owner_id` an exact value
    exchange.jobs[0]: it admits anyone at https://agent.buildkite.com, since any project's job can have this `pipeline_slug`; give `organization_slug` or `organization_id` an exact value
    exchange.jobs[0]: it admits anyone at https://token.actions.githubusercontent.com, since any project's job can have this `actor` and `repo_property_team`; give `repository_id` or `repository_owner_id` an exact value
    exchange.jobs[0]: it admits anyone at https://token.actions.githubusercontent.com, since any project's job can have this `sub`; give `repository_id` or `repository_owner_id` an exact value
    exchange.jobs[0]: it admits anyone at https://agent.buildkite.com, since any project's job can have this `agent_tag:team`; give `organization_slug` or `organization_id` an exact value
    exchange.jobs[0]: it admits anyone at https://gitlab.com, since any project's job can have this `runner_id`; give `project_id` or `namespace_id` an exact value
    exchange.developers[0]: the group `example*` admits anyone who makes a group with such a name; name your groups
    exchange.jobs[0] names the gate's own issuer, whose tokens could then be renewed for ever; name your CI system's
    exchange.developers[0]: the group `**` admits anyone who is in a group; name your groups
    "#);
}

#[tokio::test]
async fn a_new_rule_that_can_never_match_is_an_error() {
    let login = |keys: &str| {
        people(
            "https://login.example",
            &format!("subjects = ['a']\n{keys}"),
        )
    };
    let configs = [
        reader(GITHUB, "repository_id = 1, ref = 'main'")
            + &reader(GITHUB, "repository_id = 1, event_name = ['push', 'psuh']"),
        reader(GITHUB, "repository_id = 'R_kgDO'"),
        reader(
            "https://git.example.com/_services/token",
            "repositry = 'example/web'",
        ),
        reader(
            GITHUB,
            "repository_id = 1, event_name = 'merge_group', ref = 'refs/heads/gh-readonly-queue/*'",
        ),
        reader(GITLAB, "project_id = 42, ref = 'refs/heads/main'"),
        reader(GITLAB, "project_id = 42, ref_protected = 'yes'"),
        reader(GITLAB, "project_id = 42, iss = 'https://gitlab.com'"),
        reader("https://gitlab.com/", "project_id = 42"),
        reader(GITLAB, "project_id = 42, ref = []"),
        reader(GITLAB, "project_id = ''"),
        job(GITLAB, "project_id = 42", ""),
        job(GITLAB, "project_id = 42", "'cas:Read tenant:data'"),
        job(GITLAB, "project_id = 42", "'system:*'"),
        login("groups_claim = 'roles'"),
        login("login_prompt = 'login'"),
        login("login_client_id = 'cli'\naudience = 'other'"),
        login("login_client_id = 'cli'\n") + &login("login_client_id = 'second'"),
        login("login_client_id = 'cli'\nlogin_scopes = ['email']"),
        login("login_client_id = 'cli'\nlogin_redirect_uri = 'https://login.example/back'"),
    ];
    snapshot!(check_each(&configs, 1), @r#"
    exchange.jobs[0]: `main` can never match GitHub's `ref`; write it like "refs/heads/main". exchange.jobs[1]: `psuh` can never match GitHub's `event_name`; write `push`
    exchange.jobs[0]: `R_kgDO` can never match GitHub's `repository_id`; give the number
    exchange.jobs[0]: GitHub is not known to send a claim `repositry`, so this may never match; write `repository`
    exchange.jobs[0]: `merge_group` can never match, since no ref is a merge queue's; add "refs/heads/gh-readonly-queue/main/*"
    exchange.jobs[0]: `refs/heads/main` can never match GitLab's `ref`; give the bare name, or use `ref_path`
    exchange.jobs[0]: `yes` can never match GitLab's `ref_protected`; use true or false
    exchange.jobs[0]: `iss` can never match, since it isn't the entry's `issuer`; remove it
    exchange.jobs[0]: `issuer` can never match; remove the `/` at its end
    `exchange.jobs[0].claims`: `ref` needs text, a whole number, a boolean or a list of them, and none empty at line [N]; correct it and try again
    `exchange.jobs[0].claims`: `project_id` needs text, a whole number, a boolean or a list of them, and none empty at line [N]; correct it and try again
    the `scopes` of exchange.jobs[0] are not verbs on spoke-web; list some of cas:Read, cas:Write, actioncache:Read, actioncache:Write, remoteexecution:Run
    the `scopes` of exchange.jobs[0] are not verbs on spoke-web; list some of cas:Read, cas:Write, actioncache:Read, actioncache:Write, remoteexecution:Run
    the `scopes` of exchange.jobs[0] are not verbs on spoke-web; list some of cas:Read, cas:Write, actioncache:Read, actioncache:Write, remoteexecution:Run
    the developers of https://login.example have `groups_claim` but no `groups`; list the groups, or remove it
    the developers of https://login.example have `login_` keys but no `login_client_id`; add it, or remove them
    a login at https://login.example can never match, since its token's audience is the client `cli`; remove `audience`, or set it to that
    the developers of https://login.example have two values of `login_client_id`; keep one
    the `login_scopes` of https://login.example give no ID token; add "openid"
    the `login_redirect_uri` of https://login.example doesn't lead to the developer's machine; start it with http://127.0.0.1 or http://localhost
    "#);
}

#[tokio::test]
async fn a_released_key_or_an_unsure_fault_gets_a_warning() {
    let configs = [
        repository("write_refs = ['main']"),
        repository("write_events = ['psuh']"),
        repository("write_refs = ['refs/heads/gh-readonly-queue/main/*']"),
        repository("write_events = ['push', 'merge_group']"),
        repository("").replace("example/web", "example/*"),
        reader(GITLAB, "ref_protected = true"),
        reader(GITLAB, "project_id = 42, colour = 'red'"),
        reader(
            "https://git.example.com",
            "project_id = 42, ref = 'refs/heads/main'",
        ),
        job(GITLAB, "project_id = 42", "'remoteexecution:Run'"),
        reader(GITLAB, "project_id = 42").replace("spoke-web", "spoke-wbe"),
        people(
            "https://login.example",
            "email_domains = ['GMail.com']\nemails = ['*@example.com']\nsubjects = ['a*']",
        ),
        people(
            "https://login.microsoftonline.com/common/v2.0",
            "email_domains = ['example.com']",
        ),
    ];
    snapshot!(check_each(&configs, 0), @r#"
    warning: repository example/web: `main` can never match GitHub's `ref`; write it like "refs/heads/main"
    warning: repository example/web: `psuh` can never match GitHub's `event_name`; write `push`
    warning: repository example/web: a merge queue's ref is listed without its event; add "merge_group"
    warning: repository example/web: `merge_group` can never match, since no ref is a merge queue's; add "refs/heads/gh-readonly-queue/main/*"
    warning: repository example/*: `example/*` can never match a repository; write it like "OWNER/NAME", or use [[exchange.jobs]]
    warning: exchange.jobs[0]: it admits anyone at https://gitlab.example.com, since any project's job can have this `ref_protected`; give `project_id` or `namespace_id` an exact value
    warning: exchange.jobs[0]: GitLab is not known to send a claim `colour`, so this may never match; compare it with a real token
    warning: exchange.jobs[0]: `refs/heads/main` can never match GitLab's `ref`; give the bare name, or use `ref_path`
    warning: exchange.jobs[0]: remoteexecution:Run without cas:Write can't upload a build's inputs; add cas:Write
    warning: spoke-wbe is granted but has no [tenants] entry, so its calls are refused
    warning: exchange.developers[0]: `GMail.com` admits anyone who signs up there; list those people in `emails`
    warning: exchange.developers[0]: `*@example.com` can never match an email; give a whole address, or use `email_domains`
    warning: exchange.developers[0]: `a*` can never match, since `subjects` takes no patterns; list each, or use `groups`
    warning: exchange.developers[0]: `issuer` can never match, since Entra's tokens name their directory; put your directory's id in it
    warning: exchange.developers[0]: an email can never match, since Entra sends no `email_verified`; use `groups`
    "#);
}

#[tokio::test]
async fn a_rule_that_lets_unreviewed_code_write_the_action_cache_gets_a_warning() {
    let configs = [
        writer(GITHUB, "repository_id = 1"),
        writer(GITHUB, "repository_id = 1, environment = 'release'"),
        writer(GITHUB, "repository_id = 1, ref = 'refs/heads/main'"),
        writer(
            GITHUB,
            "repository_id = 1, ref = 'refs/heads/*', event_name = 'push'",
        ),
        writer(
            GITHUB,
            "repository_id = 1, ref = 'refs/heads/gh-readonly-queue/main/*', event_name = ['push', 'merge_group']",
        ),
        writer(GITLAB, "project_id = 42, ref = 'main'"),
        writer(GITLAB, "project_id = 42, pipeline_source = 'push'"),
        writer(GITLAB, "job_project_id = 42, ref_protected = true"),
        writer(
            "https://agent.buildkite.com",
            "organization_slug = 'example'",
        ),
        repository("write_refs = ['refs/**']\nwrite_events = ['pull_request']"),
    ];
    snapshot!(check_each(&configs, 0), @r#"
    warning: exchange.jobs[0]: it lets a pull request write the action cache; pin both `ref` and `event_name`
    warning: exchange.jobs[0]: it lets a pull request write the action cache; pin both `ref` and `event_name`
    warning: exchange.jobs[0]: it lets a pull request, by way of pull_request_target, workflow_run or issue_comment, write the action cache; pin both `ref` and `event_name`
    warning: exchange.jobs[0]: it lets a pull request's branch write the action cache; pin both `ref` and `event_name`
    warning: exchange.jobs[0]: it lets anyone who pushes a branch named like a merge queue's write the action cache; give the queue an entry of its own, with only "merge_group"
    warning: exchange.jobs[0]: it lets a merge request write the action cache; pin `project_id`, with `ref_protected = "true"`
    warning: exchange.jobs[0]: it lets a merge request's branch write the action cache; pin `project_id`, with `ref_protected = "true"`
    warning: exchange.jobs[0]: it lets a fork's merge request write the action cache; pin `project_id`, with `ref_protected = "true"`
    warning: exchange.jobs[0]: it lets a pull request write the action cache; pin `build_branch`
    warning: repository example/web: it lets a pull request write the action cache; narrow `write_refs` and `write_events`
    "#);

    let sound = [
        writer(
            GITHUB,
            "repository = 'example/*', ref = 'refs/heads/main', event_name = 'push'",
        ),
        writer(
            GITHUB,
            "sub = 'repo:example/web:ref:refs/heads/main', event_name = 'push'",
        ),
        writer(GITLAB, "namespace_id = 7, ref_protected = true"),
        reader(
            GITHUB,
            "sub = 'environment:release:repository_owner:example'",
        ),
    ];
    assert_eq!(check_each(&sound, 0), "(nothing)\n".repeat(4));
}

#[tokio::test]
async fn at_an_unknown_issuer_a_writer_that_names_no_branch_gets_a_warning() {
    let rule = |claims: &str| writer("https://ci.example", &format!("team = 'web'{claims}"));
    let any_branch = [
        "",
        ", 'oidc.ci.example/vcs-ref' = 'refs/heads/*'",
        ", branchName = ['main', '**']",
        ", ref_type = 'branch', target_branch = 'main'",
        ", sub = 'org/example/ref:**'",
        ", git_ref = 'refs/pull/*/head'",
        ", branch_protected = [true, false]",
        // This claim makes `check` guess that the issuer is GitHub, and its checks for GitHub would
        // find nothing.
        ", event_name = 'schedule'",
    ];
    let warning = "warning: exchange.jobs[0]: it names no branch, so a job on any branch may write \
        the action cache; pin the claim that holds the branch, and give other jobs a `layer`\n";
    let said = check_each(&any_branch.map(rule), 0);
    assert_eq!(said.matches(warning).count(), 8, "{said}");

    let some_branches = [
        ", 'oidc.ci.example/vcs-ref' = 'refs/heads/main'",
        ", branchName = ['main', 'release/*']",
        ", sub = 'org:example:ref:refs/tags/v*'",
        ", branch_protected = true",
    ];
    assert_eq!(
        check_each(&some_branches.map(rule), 0),
        "(nothing)\n".repeat(4)
    );
}

#[tokio::test]
async fn a_rule_that_reads_well_and_means_something_else_is_named() {
    let warned = [
        reader(
            GITHUB,
            "repository_id = 1, sub = 'repo:example/web:ref:main'",
        ),
        reader(GITLAB, "project_id = 42, aud = 'custom'"),
        reader(GITLAB, "project_id = 42")
            + "audience = 'custom'\n"
            + &reader(GITLAB, "project_id = 43"),
        writer(GITHUB, "repository_id = 1, event_name = 'create'"),
        writer(
            GITHUB,
            "repository_id = 1, ref = 'refs/heads/gh-readonly-queue/main/*', event_name = 'push'",
        ),
        reader(GITHUB, "repository_id = 1, sub = 'repo:example/web:ref:**'"),
    ];
    snapshot!(check_each(&warned, 0), @r#"
    warning: exchange.jobs[0]: `repo:example/web:ref:main` matches no branch's `sub`; write it like "repo:OWNER/NAME:ref:refs/heads/main"
    warning: exchange.jobs[0]: it takes only the gate's audience, whatever the `aud` in its `claims` says; give it an `audience`
    warning: exchange.jobs[1]: it takes only the gate's audience, whatever another entry's `custom` says; give it an `audience`
    warning: exchange.jobs[0]: it lets a pull request's branch write the action cache; pin both `ref` and `event_name`
    warning: exchange.jobs[0]: it lets anyone who pushes a branch named like a merge queue's write the action cache; give the queue an entry of its own, with only "merge_group"
    (nothing)
    "#);

    let login = |keys: &str| {
        people(
            "https://login.example",
            &format!("subjects = ['a']\nlogin_client_id = 'cli'\n{keys}"),
        )
    };
    let refused = [
        reader("https://accounts.google.com", "email_verified = true"),
        login("") + &login("login_scopes = ['openid']"),
    ];
    snapshot!(check_each(&refused, 1), @r"
    exchange.jobs[0]: it admits anyone at https://accounts.google.com, since any project's job can have this `email_verified`; give the claim that names your project an exact value
    the developers of https://login.example have `login_` keys that differ; keep them in the first entry that has `login_client_id`
    ");
}
