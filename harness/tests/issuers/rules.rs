//! How entries match and add up, and what a refusal tells to whom.

use serde_json::json;

use super::check::{people, reader};
use super::manual::rules_under;
use super::tokens::{entra, github, gitlab, person};
use super::{READS, WRITES, config, outcome, serve, site_with};
use crate::support::gate::{DATA, Key, now, with};
use crate::support::{Run, snapshot};

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_matches_by_its_text_its_items_or_its_path() {
    let site = site_with(
        "[[exchange.jobs]]
        issuer = 'https://ci.example'
        tenant = 'spoke-web'
        scopes = ['cas:Read tenant:web', 'actioncache:Read']
        claims = { id = 42, trusted = 'true', tags = ['a', 'b*'], 'k8s.io'.pod.name = '**', 'x.y/z' = '*' }",
    );
    let mut gate = serve(&site);
    let good = json!({
        "iss": "https://ci.example", "id": "42", "trusted": true, "tags": ["x", "bb"],
        "k8s.io": {"pod": {"name": "p/1:2"}}, "x.y/z": "v",
    });
    for (changes, expected) in [
        (json!({}), READS),
        (json!({"id": 42, "trusted": "true", "tags": "a"}), READS),
        (json!({"id": "042"}), "unknown_job id"),
        (json!({"id": 42.5}), "unknown_job id"),
        (json!({"trusted": "TRUE"}), "unknown_job trusted"),
        (json!({"tags": []}), "unknown_job tags"),
        (
            json!({"tags": [["a"], {"a": "a"}, null, "b/c"]}),
            "unknown_job tags",
        ),
        (
            json!({"k8s.io": {"pod": "name"}}),
            "unknown_job k8s.io.pod.name",
        ),
        (json!({"x.y/z": ""}), "unknown_job x.y/z"),
        (json!({"x.y/z": null}), "unknown_job x.y/z"),
        (json!({"sub": null}), "missing_claim sub"),
        (json!({"exp": now()}), "expired exp"),
    ] {
        let claims = gitlab("main", good.clone());
        assert_eq!(
            outcome(&site, &mut gate, &with(claims, changes.clone())).await,
            expected,
            "{changes}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn entries_add_up_for_each_tenant_and_share_the_keys_of_their_issuer() {
    let entry = |keys: &str, tenant: &str, verb: &str| {
        format!(
            "[[exchange.jobs]]\nissuer='ci'\n{keys}\nclaims.project_id = 42\ntenant = '{tenant}'\nscopes = ['{verb}']\n"
        )
    };
    let site = site_with(
        &[
            entry("", "spoke-web", "actioncache:Read"),
            entry("jwks_file = 'jwks.json'", "spoke-web", "cas:Read"),
            entry("", DATA, "cas:Write"),
            entry("audience = 'another'", "spoke-web", "cas:Write"),
            entry("jwks_file = 'other.json'", "spoke-web", "actioncache:Write"),
        ]
        .concat(),
    );
    site.sandbox.write(
        "other.json",
        json!({"keys": [Key::new("first").jwk()]}).to_string(),
    );
    let gate = serve(&site);
    let token = site.key.sign(&gitlab("main", json!({"iss": "ci"})));
    for (tenant, expected) in [("web", READS), (DATA, "cas:Write")] {
        let (_, reply) = gate.exchange(&token, &[("tenant", tenant)]).await;
        assert_eq!(
            super::verbs(reply["access_token"].as_str().unwrap()),
            expected
        );
    }
    assert_eq!(
        gate.exchange(&token, &[]).await.1["error"],
        "invalid_request"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_spent_only_when_the_github_table_gave_it_something() {
    let site = site_with(
        &["GitHub Actions", "Remote execution for pull requests"]
            .map(rules_under)
            .concat(),
    );
    let mut gate = serve(&site);
    let pull_request = github("pull_request", "refs/pull/7/merge", json!({}));
    let push = github("push", "refs/heads/main", json!({}));
    for (claims, again) in [(pull_request, true), (push, false)] {
        let first = outcome(&site, &mut gate, &claims).await;
        assert!(first.contains("cas:Write"), "{first}");
        assert_eq!(
            outcome(&site, &mut gate, &claims).await,
            if again { &first } else { "replayed" }
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn at_one_issuer_the_audience_tells_a_developer_from_a_job() {
    let people = "[[exchange.developers]]\nissuer = 'https://gitlab.example.com'\ngroups_claim = 'groups_direct'\n\
        groups = ['example/**']\nemails = ['guest@other.example']\ntenants = ['spoke-web']\n";
    let site = site_with(&format!(
        "{}{people}login_client_id = 'cli'",
        rules_under("GitLab")
    ));
    let mut gate = serve(&site);
    let both = json!(["cli", crate::support::gate::AUDIENCE]);
    let guest = |verified| json!({"email": "guest@other.example", "email_verified": verified});
    for (claims, expected) in [
        (gitlab("main", json!({})), WRITES),
        (
            gitlab(
                "main",
                json!({"aud": both, "groups_direct": ["example/a/b"]}),
            ),
            READS,
        ),
        (
            gitlab("main", json!({"aud": both, "groups": ["example/a"]})),
            "unknown_developer email groups_direct",
        ),
        (
            person("https://gitlab.example.com", "cli", guest(true)),
            READS,
        ),
        (
            person("https://gitlab.example.com", "cli", guest(false)),
            "unverified_email email_verified",
        ),
    ] {
        assert_eq!(
            outcome(&site, &mut gate, &claims).await,
            expected,
            "{claims}"
        );
    }

    site.sandbox.write(
        "gate.toml",
        config(&site, &format!("{}{people}", rules_under("GitLab"))),
    );
    let error = site
        .sandbox
        .line("reapi-gate check --config gate.toml")
        .run()
        .error();
    assert!(
        error.contains("a developer could pass for a job"),
        "{error}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_caller_learns_the_claim_and_the_operator_the_values_too() {
    let site = site_with(&["GitLab", "Microsoft Entra ID"].map(rules_under).concat());
    let gate = serve(&site);
    let mut said = Vec::new();
    for claims in [
        gitlab("main", json!({"project_id": "7\u{1b}[2J"})),
        entra(json!({"groups": null, "_claim_names": {"groups": "src1"}})),
        entra(json!({"aud": "other"})),
    ] {
        let token = site.key.sign(&claims);
        let (status, reply) = gate.exchange(&token, &[]).await;
        let explained = site
            .sandbox
            .line("reapi-gate explain --config gate.toml")
            .run_with(&token);
        said.push(format!("{status} {}\n{explained}", reply["error"]));
        assert!(
            explained
                .stderr
                .contains(reply["error_description"].as_str().unwrap())
        );
    }
    snapshot!(said.join("\n"), @r#"
    403 "access_denied"
    exit: 1
    --- stdout
    subject: project_path:example/web:ref_type:branch:ref:main at https://gitlab.example.com
    rule: exchange.jobs[0]: `project_id` is "7\u001b[2J", and the rule takes "42"
    rule: exchange.jobs[1]: `project_id` is "7\u001b[2J", and the rule takes "42"
    reject_claims: project_id
    exchange: reject
    reject_reason: unknown_job
    --- stderr
    reapi-gate: no rule admits a job with this `project_id`; add one to the gate's [[exchange.jobs]]

    403 "access_denied"
    exit: 1
    --- stdout
    subject: Xq3-opaque at https://login.microsoftonline.com/0a1b2c3d-0000-4000-8000-000000000001/v2.0
    rule: exchange.developers[0] (by group): `groups` is missing, and the rule takes "0a1b2c3d-0000-4000-8000-000000000003"
    reject_claims: groups
    exchange: reject
    reject_reason: unknown_developer
    --- stderr
    reapi-gate: this account has too many groups for its token to list; have the provider send only those assigned to the application

    400 "invalid_grant"
    exit: 1
    --- stdout
    reject_claims: aud
    exchange: reject
    reject_reason: wrong_audience
    --- stderr
    reapi-gate: the token's `aud` lacks `0a1b2c3d-0000-4000-8000-000000000002`; request it for that audience
    "#);
}

#[tokio::test]
async fn explain_follows_a_subject_token_through_the_exchange_to_a_call() {
    let site = site_with(&rules_under("GitHub Actions"));
    let explain = |args: &str, token: &str| {
        let line = format!("reapi-gate explain --config gate.toml {args}");
        site.sandbox.line(&line).run_with(token).to_string()
    };
    let token = site.key.sign(&github("psuh", "refs/heads/main", json!({})));
    let said = [
        explain("--rpc UpdateActionResult --instance spoke-web", &token),
        explain("--tenant spoke-data", &token),
        explain("", &site.token("spoke-web", &[])),
    ];
    assert!(!said.concat().contains("eyJ"));
    snapshot!(said.join("\n"), @r#"
    exit: 1
    --- stdout
    subject: repo:example/web:ref:refs/heads/main at https://token.actions.githubusercontent.com
    rule: exchange.github.repositories[0]: matches
    rule: exchange.github.repositories[0] (to write): `event_name` is "psuh", and the rule takes "push" or "merge_group"
    rule: exchange.github.repositories[0] (to write from the queue): `ref` is "refs/heads/main", and the rule takes "refs/heads/gh-readonly-queue/main/*"
    rule: exchange.github.repositories[0] (to write from the queue): `event_name` is "psuh", and the rule takes "merge_group"
    exchange: accept, for spoke-web with cas:Read actioncache:Read
    mode: enforce
    rpc: UpdateActionResult
    iss: https://cache.example
    sub: repo:example/web:ref:refs/heads/main
    tenant: spoke-web
    scopes: cas:Read tenant:spoke-web, actioncache:Read tenant:spoke-web
    outcome: reject
    reject_reason: missing_scope
    status: PERMISSION_DENIED
    --- stderr
    reapi-gate: missing scope `actioncache:Write tenant:spoke-web`; use a token that has it

    exit: 1
    --- stdout
    subject: repo:example/web:ref:refs/heads/main at https://token.actions.githubusercontent.com
    rule: exchange.github.repositories[0]: matches
    rule: exchange.github.repositories[0] (to write): `event_name` is "psuh", and the rule takes "push" or "merge_group"
    rule: exchange.github.repositories[0] (to write from the queue): `ref` is "refs/heads/main", and the rule takes "refs/heads/gh-readonly-queue/main/*"
    rule: exchange.github.repositories[0] (to write from the queue): `event_name` is "psuh", and the rule takes "merge_group"
    exchange: reject
    reject_reason: tenant_mismatch
    --- stderr
    reapi-gate: this caller has no grant on tenant `spoke-data`; use spoke-web

    exit: 1
    --- stderr
    reapi-gate: stdin holds no token for the exchange, and no call is named; pass --rpc, such as --rpc GetActionResult
    "#);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_branch_named_like_the_queues_never_writes() {
    let rules = rules_under("GitHub Actions").replace(", \"merge_group\"", "");
    let site = site_with(&rules);
    let mut gate = serve(&site);
    for (event, branch, expected) in [
        ("push", "gh-readonly-queue/main/mine", false),
        ("merge_group", "gh-readonly-queue/main/pr-1", false),
        ("push", "main", true),
    ] {
        let claims = github(event, &format!("refs/heads/{branch}"), json!({}));
        let verbs = outcome(&site, &mut gate, &claims).await;
        assert_eq!(verbs.contains("actioncache:Write"), expected, "{branch}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_entry_for_a_provider_serves_its_login() {
    let entry = |keys: &str| people("https://login.example", &format!("{keys}\n"));
    let site = site_with(
        &(entry("login_client_id = 'cli'\ngroups = ['web']") + &entry("groups = ['data']")),
    );
    let mut gate = serve(&site);
    for (audience, expected) in [("cli", READS), ("other", "wrong_audience aud")] {
        let changes = json!({"iss": "https://login.example", "aud": audience, "groups": ["data"]});
        assert_eq!(outcome(&site, &mut gate, &entra(changes)).await, expected);
    }
}

#[tokio::test]
async fn explain_shows_the_owners_other_rules_at_any_issuer() {
    let entry = |claims| reader("https://ci.example", claims);
    let rules = [
        "project = 'web'",
        "project = 'web', branch = 'main'",
        "project = 'data'",
    ];
    let site = site_with(&rules.map(entry).concat());
    let changes =
        json!({"iss": "https://ci.example", "sub": "job", "project": "web", "branch": "fix"});
    let explain = site.sandbox.line("reapi-gate explain --config gate.toml");
    snapshot!(explain.run_with(site.key.sign(&gitlab("fix", changes))).stdout, @r#"
    subject: job at https://ci.example
    rule: exchange.jobs[0]: matches
    rule: exchange.jobs[1]: `branch` is "fix", and the rule takes "main"
    exchange: accept, for spoke-web with cas:Read
    "#);
}
