//! The rules in the guides for CI jobs and logins, as printed there.

use serde_json::{Value, json};

use super::tokens::{SHA, buildkite, entra, github, gitlab, okta, person};
use super::{READS, WRITES, outcome, serve, site_with};
use crate::support::Run;
use crate::support::gate::{VERBS, WEB, payload, rpc};
use crate::support::manual::page;

const MAIN: &str = "refs/heads/main";

fn manual() -> String {
    page("guides/ci-jobs.md") + &page("guides/developer-login.md")
}

/// The first TOML block under a heading.
pub(super) fn rules_under(heading: &str) -> String {
    let manual = manual();
    let (_, section) = manual.split_once(&format!("# {heading}\n")).unwrap();
    section
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap()
        .to_owned()
}

type Cases = Vec<(Value, &'static str)>;

fn jobs() -> Vec<(&'static str, Cases)> {
    const ALL: &str = "cas:Read cas:Write actioncache:Read actioncache:Write remoteexecution:Run";
    assert_eq!(ALL, VERBS.join(" "));
    let same = || json!({});
    let queue = |base: &str| format!("refs/heads/gh-readonly-queue/{base}/pr-7-{SHA}");
    let release =
        || json!({"environment": "release", "sub": "repo:example/web:environment:release"});
    let shared = "example/ci/.github/workflows/bazel.yml";
    let calls = |git_ref: &str, owner: &str| json!({"job_workflow_ref": format!("{shared}@{git_ref}"), "repository_owner_id": owner});
    vec![
        (
            "GitLab",
            vec![
                (gitlab("main", same()), WRITES),
                (gitlab("release/1.2", same()), WRITES),
                (gitlab("release/1.2/try", same()), READS),
                (gitlab("fix", same()), READS),
                (
                    gitlab(
                        "main",
                        json!({"pipeline_source": "merge_request_event", "ref_protected": "false"}),
                    ),
                    READS,
                ),
                (
                    gitlab("main", json!({"project_id": "421"})),
                    "unknown_job project_id",
                ),
            ],
        ),
        (
            "Let pull requests cache their own work",
            vec![
                (gitlab("fix", same()), "cas:Read cas:Write actioncache:Read"),
                (gitlab("main", same()), "unknown_job ref_protected"),
            ],
        ),
        (
            "Buildkite",
            vec![
                (buildkite("main", same()), WRITES),
                (buildkite("stranger:main", same()), READS),
                (
                    buildkite("main", json!({"organization_slug": "other"})),
                    "unknown_job organization_slug",
                ),
            ],
        ),
        (
            "GitHub Actions",
            vec![
                (github("push", MAIN, same()), ALL),
                (github("merge_group", &queue("main"), same()), ALL),
                (github("merge_group", &queue("main/other"), same()), READS),
                (github("push", &queue("main"), same()), READS),
                (github("pull_request_target", MAIN, same()), READS),
                (
                    github("push", MAIN, json!({"repository_id": "6"})),
                    "unknown_repository repository_id",
                ),
            ],
        ),
        (
            "An environment",
            vec![
                (github("push", "refs/tags/v1.0", release()), WRITES),
                (
                    github("push", "refs/tags/v1.0", same()),
                    "unknown_job environment",
                ),
                (
                    github("pull_request", "refs/pull/7/merge", release()),
                    "unknown_job event_name ref",
                ),
            ],
        ),
        (
            "A reusable workflow, for a whole organization",
            vec![
                (github("push", MAIN, calls(MAIN, "77")), WRITES),
                (
                    github("push", MAIN, calls("refs/heads/try", "77")),
                    "unknown_job job_workflow_ref",
                ),
                (
                    github("push", MAIN, calls(MAIN, "78")),
                    "unknown_job repository_owner_id",
                ),
            ],
        ),
        (
            "Remote execution for pull requests",
            vec![
                (
                    github("pull_request", "refs/pull/7/merge", same()),
                    "cas:Read cas:Write actioncache:Read remoteexecution:Run",
                ),
                (github("push", MAIN, same()), "unknown_job event_name"),
            ],
        ),
    ]
}

fn developers() -> Vec<(&'static str, Cases)> {
    let any = |groups| {
        person(
            "https://login.example.com",
            "bazel-cache",
            json!({"groups": groups}),
        )
    };
    let google = |hd: Value| {
        let own = json!({"email": "dev-a@example.com", "email_verified": true, "hd": hd});
        person(
            "https://accounts.google.com",
            "example-client.apps.googleusercontent.com",
            own,
        )
    };
    vec![
        (
            "Any OpenID provider",
            vec![
                (any(json!(["sales", "engineering"])), READS),
                (any(json!("engineering")), READS),
                (
                    any(json!(["engineering-alumni"])),
                    "unknown_developer groups",
                ),
            ],
        ),
        (
            "Microsoft Entra ID",
            vec![
                (entra(json!({})), READS),
                (
                    entra(json!({"groups": null, "_claim_names": {"groups": "src1"}})),
                    "unknown_developer groups",
                ),
                (
                    entra(json!({"aud": "another-application"})),
                    "wrong_audience aud",
                ),
                (
                    entra(json!({"iss": "https://login.microsoftonline.com/other/v2.0"})),
                    "unknown_issuer iss",
                ),
            ],
        ),
        (
            "Okta",
            vec![
                (okta(json!({})), READS),
                (
                    okta(json!({"groups": ["Everyone"]})),
                    "unknown_developer groups",
                ),
            ],
        ),
        (
            "Google",
            vec![
                (google(json!("example.com")), READS),
                (google(Value::Null), "unknown_developer hd"),
            ],
        ),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rule_passes_check_in_silence_and_admits_whom_the_manual_says() {
    let sections = [jobs(), developers()].concat();
    assert_eq!(
        manual().matches("```toml").count(),
        sections.len(),
        "a rule has no test"
    );
    for (heading, cases) in sections {
        let site = site_with(&rules_under(heading));
        let checked = site
            .sandbox
            .line("reapi-gate check --config gate.toml")
            .run();
        // The rule for remote execution is warned of, and the manual says why.
        let said = checked.success().stderr;
        let mut warnings = said.lines();
        assert!(
            warnings.all(|line| line.contains("unless the executor sandboxes")),
            "{heading}: {said}"
        );
        let mut gate = serve(&site);
        for (claims, expected) in cases {
            assert_eq!(
                outcome(&site, &mut gate, &claims).await,
                expected,
                "{heading}: {claims}"
            );
        }
        assert_eq!(gate.stop(), 0);
    }
}

#[tokio::test]
async fn explain_prints_what_the_manual_shows() {
    let site = site_with(&rules_under("GitLab"));
    let token = site.key.sign(&gitlab("fix", json!({})));
    let ran = site
        .sandbox
        .line("reapi-gate explain --config gate.toml")
        .run_with(token);
    let shown = format!("< id-token\n{}\n```", ran.line());
    assert!(manual().contains(&shown), "{shown}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_leads_to_its_run_and_ac_writers_takes_one_ref_for_every_system() {
    let rules = ["GitHub Actions", "GitLab", "Buildkite"]
        .map(rules_under)
        .concat();
    let site = site_with(&format!("{rules}\n[ac_writers]\ngit_refs = ['{MAIN}']"));
    let mut gate = serve(&site);
    let fields = [
        "repository",
        "sha",
        "run_id",
        "job_id",
        "actor",
        "workflow_ref",
    ];
    for (claims, expected) in [
        (
            github("push", MAIN, json!({})),
            json!([
                "example/web",
                SHA,
                "9001",
                "55",
                "dev-a",
                "example/web/.github/workflows/ci.yml@refs/heads/main"
            ]),
        ),
        (
            gitlab("main", json!({})),
            json!([
                "example/web",
                SHA,
                "574",
                "302",
                "dev-a",
                "gitlab.example.com/example/web//.gitlab-ci.yml@refs/heads/main"
            ]),
        ),
        (
            buildkite("main", json!({"pipeline_id": "0190-pipeline"})),
            json!(["web", SHA, "19", "0190-job", null, "build"]),
        ),
    ] {
        let (_, reply) = gate.exchange(&site.key.sign(&claims), &[]).await;
        let (token, exchange) = (reply["access_token"].as_str().unwrap(), gate.row());
        assert_eq!(json!(fields.map(|field| &exchange[field])), expected);
        gate.client()
            .await
            .bearing(token)
            .call(rpc::UPDATE_RESULT, WEB)
            .await;
        let write = gate.row();
        assert_eq!(write["outcome"], "accept", "{write}");
        assert_eq!(
            [&write["jti"], &exchange["jti"]],
            [&payload(token)["jti"]; 2]
        );
    }
}
