//! The released commands, flags and variables.

use std::collections::BTreeSet;

use hallpass_harness::{CellOptions, Identity, names};

use crate::recordings::{FIRST, RELEASES, read};
use crate::support::{Run, Sandbox, harness};

const EXPLAIN: &str = "bazel-credhelper explain-uri grpcs://gf-reapi-cell.gf-rbe.svc";

#[test]
fn every_command_and_flag_is_still_taken() {
    let sandbox = Sandbox::empty();
    // The parser reads arguments from the left, so a final `--help` succeeds only if all arguments
    // before it are valid.
    let is_taken = |line: &str| sandbox.line(&format!("{line} --help")).run().code == Some(0);
    let recorded = RELEASES.map(|release| read(release, "flags.txt")).concat();
    let flags = BTreeSet::from_iter(recorded.lines());
    let lost: Vec<_> = flags.iter().filter(|line| !is_taken(line)).collect();
    assert!(lost.is_empty(), "{lost:?}");

    for command in flags.iter().filter(|line| !line.contains(" -")) {
        assert!(!is_taken(&format!("{command} --no-such-flag")), "{command}");
    }
    assert!(!is_taken("gcp-auth token --output=no-such-choice"));
}

#[test]
fn the_variables_that_name_a_ci_job_still_keep_jobs_apart() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GitlabMain);
    sandbox.write("token", sandbox.var("GF_REAPI_ID_TOKEN"));
    sandbox.script("id-token", r#"echo >> "$HOME/runs"; cat "$HOME/token""#);
    sandbox.unset("GF_REAPI_ID_TOKEN");
    sandbox.set("GF_REAPI_ID_TOKEN_COMMAND", "id-token");
    let names = "CI_JOB_ID BUILDKITE_JOB_ID CIRCLE_WORKFLOW_JOB_ID BUILD_TAG GITHUB_REPOSITORY_ID \
                 GITHUB_REF GITHUB_EVENT_NAME GITHUB_RUN_ID GITHUB_RUN_ATTEMPT GITHUB_JOB";
    for (earlier_jobs, name) in names.split(' ').enumerate() {
        let helper = sandbox.set(name, "another").line(EXPLAIN);
        helper.run().success();
        helper.run().success();
        assert_eq!(sandbox.read("runs").len(), earlier_jobs + 1, "{name}");
    }
}

#[test]
fn the_harness_still_sets_its_variables() {
    let sandbox = Sandbox::empty();
    let given = sandbox.line("hallpass-harness run -- env").run().line();
    for name in ["AUDIT_LOG", "BACKEND", "CELL", "IDENTITIES", "LOG", "URL"] {
        let start = format!("HALLPASS_HARNESS_{name}=");
        assert!(given.lines().any(|line| line.starts_with(&start)), "{name}");
    }
}

/// The variables of other vendors' tools are tested with each of those sources.
#[test]
fn our_own_variables_mean_what_they_meant() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let token = h.cell_token(names::DATA_TENANT, &[], std::time::Duration::from_secs(600));
    let gate = "reapi-gate check --config gate.toml";
    let (developer, job) = (Identity::Developer, Identity::GithubMain);
    #[rustfmt::skip]
    let cases = [
        (developer, "HALLPASS_LOG", "debug", "sh -c 'gcp-auth token; gcp-auth token'", "debug: "),
        (developer, "HALLPASS_HTTP_TIMEOUT", "soon", "gcp-auth token", "HALLPASS_HTTP_TIMEOUT"),
        (developer, "HALLPASS_LOCK_TIMEOUT", "soon", "gcp-auth token", "HALLPASS_LOCK_TIMEOUT"),
        (developer, "HALLPASS_HOME", "elsewhere", "sh -c 'gcp-auth token; ls'", "elsewhere"),
        (developer, "GOOGLE_CLOUD_PROJECT", "shown", "gcp-auth status", "shown"),
        (developer, "GOOGLE_CLOUD_QUOTA_PROJECT", "billed", "gcp-auth status", "billed"),
        (developer, "GOOGLE_EXTERNAL_ACCOUNT", "gone.json", "gcp-auth token", "gone.json"),
        (developer, "GF_REAPI_CREDENTIAL_HELPER_TOKEN", &token, EXPLAIN, names::DATA_TENANT),
        (developer, "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE", "token", EXPLAIN, names::DATA_TENANT),
        (developer, "GF_REAPI_ID_TOKEN_COMMAND", "false", EXPLAIN, "the ID token command"),
        (developer, "GF_REAPI_TENANT", names::DATA_TENANT, EXPLAIN, "invalid_target"),
        (developer, "GF_REAPI_ID_TOKEN", "no-jwt", EXPLAIN, "GF_REAPI_ID_TOKEN"),
        (developer, "GF_REAPI_ID_TOKEN_FILE", "gone.jwt", EXPLAIN, "gone.jwt"),
        (developer, "TFO_SERVICE_ACCOUNT", names::TERRAFORM_DATA, "tfo list --json", names::TERRAFORM_DATA),
        (job, "GF_REAPI_AUDIENCE", "another", "gh-oidc-exchange", "invalid_grant"),
        (job, "GF_REAPI_EXCHANGE_URL", "", "gh-oidc-exchange", "no exchange URL"),
        (job, "GF_REAPI_AUTHZ_MODE", "lax", gate, "GF_REAPI_AUTHZ_MODE"),
        (job, "AUTHZ_ENFORCEMENT_MODE", "lax", gate, "AUTHZ_ENFORCEMENT_MODE"),
        (job, "TFO_MODE", "lax", "tfo plan", "TFO_MODE"),
        (job, "TFO_TERRAFORM", "no-such-program", "tfo fmt", "no-such-program"),
    ];
    for (identity, name, value, line, effect) in cases {
        let mut sandbox = Sandbox::new(&h, identity);
        sandbox.write("token", &token);
        sandbox.write(
            "gate.toml",
            "[tenants.default]\nupstream = 'grpc://127.0.0.1:1'",
        );
        sandbox.write(
            "infra/p/config.json",
            read(FIRST, "stored/infra/p/config.json"),
        );
        sandbox.write(
            "infra/p/app/main.tf",
            read(FIRST, "stored/infra/p/app/main.tf"),
        );
        let ran = sandbox.set(name, value).line(line).run();
        assert!(ran.to_string().contains(effect), "{name}: {ran}");
    }
}
