//! `gh-oidc-exchange`, and the action that runs it.

use std::os::unix::fs::PermissionsExt;

use hallpass_harness::{CellOptions, Endpoint, Identity, names};

use super::{CELL, can_write, claims, token};
use crate::support::{Run, Sandbox, harness, repository, snapshot};

#[test]
fn it_prints_the_token_that_the_helper_then_uses() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let sandbox = Sandbox::new(&h, Identity::GithubMain);
    let printed = sandbox.line("gh-oidc-exchange").run().line();
    assert!(can_write(&printed));
    assert_eq!(token(&sandbox, CELL), printed);
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 1);
    snapshot!(sandbox.line("gh-oidc-exchange -o json").run(), @r#"
    exit: 0
    --- stdout
    {"access_token":"[JWT]","expires_at":"[TIME]","scopes":["cas:Read tenant:spoke-web","cas:Write tenant:spoke-web","actioncache:Read tenant:spoke-web","actioncache:Write tenant:spoke-web","remoteexecution:Run tenant:spoke-web"],"tenant":"spoke-web"}
    "#);
}

#[test]
fn a_stored_token_is_masked_first_and_printed_nowhere_else() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubPr);
    sandbox
        .set("GITHUB_ENV", "env")
        .write("env", "EARLIER=unfinished");
    let file = sandbox.write("token", "old");
    let ran = sandbox
        .line("gh-oidc-exchange --output token --github-env CELL_TOKEN -o json")
        .run();
    snapshot!(ran, @r#"
    exit: 0
    --- stdout
    {"expires_at":"[TIME]","scopes":["cas:Read tenant:spoke-web","actioncache:Read tenant:spoke-web"],"tenant":"spoke-web"}
    --- stderr
    ::add-mask::[JWT]
    "#);

    let jwt = sandbox.read("token");
    assert!(ran.stderr == format!("::add-mask::{jwt}\n"));
    assert_eq!(
        sandbox.read("env"),
        format!("EARLIER=unfinished\nCELL_TOKEN={jwt}\n")
    );
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_failure_leaves_the_output_file_whole() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let job = Sandbox::new(&h, Identity::GithubMain);
    let mut no_url = Sandbox::new(&h, Identity::GithubMain);
    no_url.unset("GF_REAPI_EXCHANGE_URL");
    let errors = [
        (&Sandbox::new(&h, Identity::Developer), ""),
        (&no_url, ""),
        (&job, "--audience other"),
        (&job, "--tenant spoke-data"),
        (&job, "--github-env 'A=1\nB'"),
        (&job, "--github-env A"),
    ]
    .map(|(sandbox, args)| {
        sandbox.write("token", "old");
        let error = sandbox
            .line(&format!("gh-oidc-exchange --output token {args}"))
            .run()
            .error();
        assert_eq!(sandbox.read("token"), "old");
        error
    });
    snapshot!(errors.join("\n"), @r"
    gh-oidc-exchange: this job has no OIDC token (ACTIONS_ID_TOKEN_REQUEST_URL or ACTIONS_ID_TOKEN_REQUEST_TOKEN is not set); give the job the `id-token: write` permission, which a pull request from a fork never gets
    gh-oidc-exchange: no exchange URL; pass --url or set GF_REAPI_EXCHANGE_URL
    gh-oidc-exchange: the cell refused this GitHub job's OIDC token: 400 invalid_grant (the token's `aud` lacks `http://127.0.0.1:[PORT]` or `gf-reapi-cell.gf-rbe.svc`; request it for that audience); check the exchange URL and the tenant, or ask the cell's owners for access
    gh-oidc-exchange: the cell refused this GitHub job's OIDC token: 400 invalid_target (this caller has no grant on tenant `spoke-data`; use spoke-web); check the exchange URL and the tenant, or ask the cell's owners for access
    gh-oidc-exchange: `A=1 B` is not a variable's name; give --github-env letters, digits and underscores
    gh-oidc-exchange: GITHUB_ENV is not set; use --github-env only in a GitHub Actions step
    ");
}

#[test]
fn the_actions_step_sets_the_variable() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubData);
    let url = sandbox.var("GF_REAPI_EXCHANGE_URL").to_owned();
    sandbox
        .unset("GF_REAPI_EXCHANGE_URL")
        .unset("GF_REAPI_TENANT")
        .set("GITHUB_ENV", "env");
    sandbox
        .set("INPUT_URL", url)
        .set("INPUT_TENANT", "")
        .set("INPUT_AUDIENCE", "")
        .set("INPUT_VARIABLE", "T");
    snapshot!(sandbox.command(repository().join(".github/actions/cell-token/run")).run(), @r"
    exit: 0
    --- stdout
    ::add-mask::[JWT]
    ");
    assert_eq!(
        claims(sandbox.read("env").strip_prefix("T=").unwrap())["tenant"],
        names::DATA_TENANT
    );
}
