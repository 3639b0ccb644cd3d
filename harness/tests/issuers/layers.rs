//! Which jobs the exchange gives a layer, and what the layer is named.

use serde_json::{Value, json};

use super::check::{check_each, job};
use super::tokens::{github, gitlab, person};
use super::{READS, WRITES, serve, site_with, verbs};
use crate::support::gate::{Gate, Site, claims, payload, with};
use crate::support::{Run, snapshot};

const GITHUB: &str = "https://token.actions.githubusercontent.com";
const GITLAB: &str = "https://gitlab.example.com";
const LAYERED: &str = "cas:Read cas:Write actioncache:Read";

const GITHUB_RULES: &str = "
[exchange.github]
layers = true
write_refs = ['refs/heads/main', 'refs/tags/v*']
repositories = [
  { repository = 'example/web', repository_id = 1001, tenant = 'web' },
  { repository = 'example/docs', repository_id = 1003, tenant = 'web' },
]";

/// The rule with a layer fits every job of the project, even those that the second lets write.
const GITLAB_RULES: &str = "
[[exchange.jobs]]
issuer = 'https://gitlab.example.com'
claims = { project_id = 42 }
layer = ['project_id', 'ref_path']
tenant = 'web'
scopes = ['cas:Read', 'actioncache:Read']

[[exchange.jobs]]
issuer = 'https://gitlab.example.com'
claims = { project_id = 42, ref_protected = true }
tenant = 'web'
scopes = ['cas:Write', 'actioncache:Write']

[[exchange.developers]]
issuer = 'https://gitlab.example.com'
audience = 'cli'
subjects = ['Xq3-opaque']
tenants = ['web']";

/// The verbs and the layer of the token that `subject` gets. The audit row must have that layer.
async fn minted(
    site: &Site,
    gate: &mut Gate,
    subject: &Value,
    form: &[(&str, &str)],
) -> (String, Option<String>) {
    let (status, reply) = gate.exchange(&site.key.sign(subject), form).await;
    assert_eq!(status, 200, "{reply}");
    let token = reply["access_token"].as_str().unwrap();
    let layer = &payload(token)["layer"];
    assert_eq!(gate.row()["layer"], *layer);
    (verbs(token), layer.as_str().map(str::to_owned))
}

#[tokio::test(flavor = "multi_thread")]
async fn on_github_only_a_job_that_runs_its_own_ref_gets_a_layer() {
    let site = site_with(GITHUB_RULES);
    let mut gate = serve(&site);
    let events = "pull_request push pull_request_target pull_request_review workflow_run \
                  issue_comment merge_group workflow_dispatch schedule";
    let refs = "pull/7/merge heads/fix heads/main tags/nightly tags/v1 \
                heads/gh-readonly-queue/main/pr-7-5e1f";
    let mut layered = Vec::new();
    for event in events.split(' ') {
        for name in refs.split(' ') {
            let subject = github(event, &format!("refs/{name}"), json!({}));
            match minted(&site, &mut gate, &subject, &[]).await {
                (verbs, Some(layer)) => {
                    assert_eq!(verbs, LAYERED);
                    layered.push(format!("{event}: {layer}"));
                }
                (verbs, None) => assert!(verbs == READS || verbs.contains("actioncache:Write")),
            }
        }
    }
    snapshot!(layered.join("\n"), @r"
    pull_request: https://token.actions.githubusercontent.com repository_id=1001 ref=refs/pull/7/merge
    push: https://token.actions.githubusercontent.com repository_id=1001 ref=refs/heads/fix
    push: https://token.actions.githubusercontent.com repository_id=1001 ref=refs/tags/nightly
    ");

    let sibling = json!({"repository": "example/docs", "repository_id": "1003"});
    let sibling = github("pull_request", "refs/pull/7/merge", sibling);
    assert_eq!(
        minted(&site, &mut gate, &sibling, &[]).await.1.unwrap(),
        format!("{GITHUB} repository_id=1003 ref=refs/pull/7/merge")
    );
    // Like every token that `[exchange.github]` admits, it can't be exchanged twice.
    assert_eq!(gate.exchange(&site.key.sign(&sibling), &[]).await.0, 400);
}

#[tokio::test(flavor = "multi_thread")]
async fn layers_are_off_unless_set() {
    let rules = GITHUB_RULES.replace("layers = true", "") + &GITLAB_RULES.replace("layer =", "#");
    let site = site_with(&rules);
    let mut gate = serve(&site);
    for subject in [
        github("pull_request", "refs/pull/7/merge", json!({})),
        gitlab("fix", json!({})),
    ] {
        let got = minted(&site, &mut gate, &subject, &[]).await;
        assert_eq!(got, (READS.to_owned(), None));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_rules_layer_is_named_by_its_claims_and_never_goes_to_a_writer() {
    let site = site_with(GITLAB_RULES);
    let mut gate = serve(&site);
    let fix = |changes| gitlab("fix", changes);
    let own = format!("{GITLAB} project_id=42 ref_path=refs/heads/fix");
    let escaped = format!("{GITLAB} project_id=42 ref_path=refs/heads/a%20ref_path%3Db%25");
    let developer = person(GITLAB, "cli", json!({"project_id": 42, "ref_path": "x"}));
    let cases: [(_, &[_], _, _); 10] = [
        (fix(json!({})), &[], LAYERED, Some(&own)),
        (fix(json!({"project_id": 42})), &[], LAYERED, Some(&own)),
        // Neither the form nor a claim of the job's token chooses the name.
        (
            fix(json!({"layer": "x"})),
            &[("layer", "x")],
            LAYERED,
            Some(&own),
        ),
        (
            gitlab("a ref_path=b%", json!({})),
            &[],
            LAYERED,
            Some(&escaped),
        ),
        (fix(json!({"ref_path": null})), &[], READS, None),
        (
            fix(json!({"ref_path": ["refs/heads/fix"]})),
            &[],
            READS,
            None,
        ),
        (fix(json!({})), &[("scope", READS)], READS, None),
        (gitlab("main", json!({})), &[], WRITES, None),
        (
            gitlab("main", json!({})),
            &[("scope", LAYERED)],
            LAYERED,
            None,
        ),
        (developer, &[], READS, None),
    ];
    for (subject, form, verbs, layer) in cases {
        let got = minted(&site, &mut gate, &subject, form).await;
        assert_eq!(
            got,
            (verbs.to_owned(), layer.cloned()),
            "{subject} {form:?}"
        );
    }
}

#[tokio::test]
async fn explain_shows_the_layer_or_why_there_is_none() {
    let site = site_with(GITLAB_RULES);
    let explain = |arguments: &str, claims: Value| {
        let command = site
            .sandbox
            .line(&format!("reapi-gate explain {arguments}"));
        let ran = command.run_with(site.key.sign(&claims));
        let said = ran.stdout + &ran.stderr;
        let lines = said.lines().filter(|line| line.contains("layer"));
        lines.collect::<Vec<_>>().join("\n")
    };
    let call = "--config gate.toml --rpc GetActionResult --instance web";
    let direct = |layer| {
        with(
            claims("spoke-web", &["actioncache:Read"]),
            json!({"layer": layer}),
        )
    };
    let said = [
        explain("--config gate.toml", gitlab("fix", json!({}))),
        explain("--config gate.toml", gitlab("main", json!({}))),
        explain("--config gate.toml", gitlab("fix", json!({"ref_path": ""}))),
        explain(call, direct(json!("mine"))),
        explain(call, direct(json!(""))),
        explain(call, direct(json!(7))),
    ];
    snapshot!(said.join("\n"), @r"
    layer: https://gitlab.example.com project_id=42 ref_path=refs/heads/fix
    layer: none, since the job may write the tenant's own entries
    layer: none, since the token has no single value for `ref_path`
    layer: mine
    reapi-gate: the token's `layer` must be a string of 1 to 1024 bytes; use another token
    reapi-gate: the token's `layer` must be a string of 1 to 1024 bytes; use another token
    ");
}

#[tokio::test]
async fn check_names_a_layer_that_jobs_would_share() {
    let layered = |issuer, claims, layer: &str| {
        job(issuer, claims, "'cas:Read', 'actioncache:Read'") + &format!("layer = [{layer}]\n")
    };
    let sound = [
        GITHUB_RULES.to_owned(),
        GITLAB_RULES.to_owned(),
        layered("https://ci.example", "team = 'web'", "'team', 'branchName'"),
        layered(
            GITHUB,
            "repository_id = 1, event_name = 'pull_request'",
            "'repository_id', 'ref'",
        ),
    ];
    assert_eq!(check_each(&sound, 0), "(nothing)\n".repeat(4));
    let shared = [
        layered(GITLAB, "project_id = 42", "'project_id', 'ref_type'"),
        layered(GITLAB, "namespace_id = 7", "'ref_path'"),
        layered(GITHUB, "repository_id = 1", "'repository_id', 'ref'"),
    ];
    snapshot!(check_each(&shared, 0), @r#"
    warning: exchange.jobs[0]: its `layer` names no branch, so jobs on different branches get each other's results; add the claim that holds the branch
    warning: exchange.jobs[0]: its `layer` names no project, so jobs of different projects can get each other's results; add the claim that holds the project's id
    warning: exchange.jobs[0]: it gives the default branch's layer to pull_request_target, workflow_run or issue_comment jobs, which can run code from a pull request; pin `event_name` to "pull_request" or "push"
    "#);
    let wrong = [
        layered(GITLAB, "project_id = 42", ""),
        layered(GITLAB, "project_id = 42", "'project_id', 'ref_pth'"),
        job(GITLAB, "project_id = 42", "'actioncache:Write'") + "layer = ['ref_path']",
    ];
    snapshot!(check_each(&wrong, 1), @r"
    the `layer` of exchange.jobs[0] lists no claim; list the claims that name the job's project and its branch
    exchange.jobs[0]: GitLab is not known to send a claim `ref_pth`, so this may never match; write `ref_path`
    exchange.jobs[0] has both `layer` and actioncache:Write, which writes the tenant's own entries; remove actioncache:Write, since a job needs no scope to write its layer
    ");

    let site = site_with(GITHUB_RULES);
    let check = site.sandbox.line("reapi-gate check --config gate.toml");
    snapshot!(check.run().line(), @"gate.toml is valid: mode enforce, tenants spoke-data, spoke-web; layers on spoke-web");
}
