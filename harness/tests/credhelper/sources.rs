//! Where a cell token comes from.

use std::time::Duration;

use hallpass_harness::{CellOptions, Endpoint, Fault, Identity, Issuer, Job, names};
use serde_json::json;

use super::{CELL, can_write, claims, get, request, token};
use crate::support::with_browser;
use crate::support::{Run, Sandbox, harness, repository, skip, snapshot, wrapped};

const TOKEN: &str = "GF_REAPI_CREDENTIAL_HELPER_TOKEN";
const TOKEN_FILE: &str = "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE";
const ID_TOKEN: &str = "GF_REAPI_ID_TOKEN";
const ID_TOKEN_FILE: &str = "GF_REAPI_ID_TOKEN_FILE";
const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn the_reply_expires_a_minute_before_the_token() {
    let h = harness();
    let jwt = h.sign(Issuer::Tokens, json!({"exp": 4_102_444_800_u64}));
    let mut sandbox = Sandbox::empty();
    sandbox.set(TOKEN, &jwt);
    let fixture = std::fs::read(repository().join("fixtures/requests/cell.json")).unwrap();
    let ran = sandbox.line("bazel-credhelper get").run_with(fixture);
    snapshot!(ran, @r#"
    exit: 0
    --- stdout
    {"expires":"[TIME]","headers":{"Authorization":["Bearer [JWT]"]}}
    "#);
    assert_eq!(
        ran.json(),
        json!({"headers": {"Authorization": [format!("Bearer {jwt}")]}, "expires": "2099-12-31T23:59:00Z"})
    );
}

#[test]
fn the_first_source_that_is_set_wins_and_a_file_is_read_anew() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let [given, first, second] =
        [(); 3].map(|()| h.cell_token(names::WEB_TENANT, &["cas:Read"], HOUR));
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    assert!(!can_write(&token(&sandbox, CELL)));
    sandbox.apply(&h.github_job(&Job::main()));
    assert!(can_write(&token(&sandbox, CELL)));
    sandbox.set(TOKEN, &given);
    assert_eq!(token(&sandbox, CELL), given);
    sandbox.set(TOKEN_FILE, "token");
    for jwt in [first, second] {
        sandbox.write("token", format!("{jwt}\n"));
        assert_eq!(token(&sandbox, CELL), jwt);
    }
}

#[test]
fn a_bad_token_fails_the_helper_although_a_later_source_would_work() {
    let h = harness();
    let mut sandbox = Sandbox::empty();
    sandbox
        .set(TOKEN, h.cell_token(names::WEB_TENANT, &["cas:Read"], HOUR))
        .set(TOKEN_FILE, "token");
    let mut errors = vec![get(&sandbox, CELL).error()];
    for text in [
        String::new(),
        "opaque-secret".to_owned(),
        h.sign(Issuer::Tokens, json!({"exp": null})),
        h.sign(Issuer::Tokens, json!({"exp": 1})),
        h.cell_token(names::WEB_TENANT, &[], Duration::from_secs(60)),
        h.sign(Issuer::Tokens, json!({"padding": "x".repeat(16 << 10)})),
    ] {
        sandbox.write("token", &text);
        errors.push(get(&sandbox, CELL).error());
        assert_eq!(sandbox.read("token"), text);
    }
    sandbox.unset(TOKEN_FILE).set(TOKEN, "opaque-secret");
    errors.push(get(&sandbox, CELL).error());
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: token doesn't exist; create it or correct the path
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token is empty; supply a JWT with an `exp` claim
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token is not a JWT; supply a JWT with an `exp` claim
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token has no `exp` claim; supply a JWT that expires
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token has expired; replace it with a new one
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token expires within [DURATION]; replace it with a new one
    bazel-credhelper: GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE: the token in token is larger than 16 KiB; supply a JWT with an `exp` claim
    bazel-credhelper: the token in GF_REAPI_CREDENTIAL_HELPER_TOKEN is not a JWT; supply a JWT with an `exp` claim
    ");
}

#[test]
fn the_projected_token_is_read_from_its_place_ahead_of_a_developers_login() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    // The mount exists only in a namespace of the command's own.
    let mount = "mount -t tmpfs none /var/run && mkdir -p /var/run/secrets && ln -s \"$HOME/volume\" /var/run/secrets/tokens && exec \"$@\"";
    let in_pod = |line| {
        wrapped(
            &["unshare", "-rm", "sh", "-c", mount, "-"],
            &sandbox.line(line),
        )
    };
    if which::which("unshare").is_err() || in_pod("true").run().code != Some(0) {
        return skip("a mount namespace (`unshare -rm`)").unwrap_or_default();
    }
    for _ in 0..2 {
        let jwt = h.kubernetes_token(names::POD, names::CELL_AUDIENCE, HOUR);
        sandbox.write("volume/gf-reapi-cell-token", &jwt);
        let reply = in_pod("bazel-credhelper get")
            .run_with(request(CELL))
            .json();
        assert_eq!(
            reply["headers"]["Authorization"][0],
            format!("Bearer {jwt}")
        );
    }
    snapshot!(in_pod(&format!("bazel-credhelper explain-uri {CELL}")).run(), @r"
    exit: 0
    --- stdout
    Route:         gf-reapi-cell.gf-rbe.svc (built in)
    Source:        cell, from the projected token (/var/run/secrets/tokens/gf-reapi-cell-token)
    Subject:       system:serviceaccount:gf-rbe:gf-reapi-cell-pr
    Tenant:        set by the gate, from the subject
    Scopes:        set by the gate, from the subject
    Expires:       [TIME]
    ");
    assert!(h.calls_to(Endpoint::Exchange).is_empty());
}

#[test]
fn a_pull_request_never_gets_the_token_that_main_cached_in_the_same_home() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::GithubMain);
    let mains = token(&sandbox, CELL);
    assert!(can_write(&mains));
    assert_eq!(token(&sandbox, CELL), mains);

    // Only the request token differs: a job can set the other variables to whatever it likes.
    let pull_request = h.github_job(&Job::pull_request());
    let name = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";
    sandbox.set(name, pull_request.get(name).unwrap());
    assert!(!can_write(&token(&sandbox, CELL)));
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 2);
}

#[test]
fn each_attempt_at_the_exchange_has_a_new_github_token() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    h.fail(Endpoint::Exchange, Fault::Status(503), 2);
    assert!(can_write(&token(
        &Sandbox::new(&h, Identity::GithubMain),
        CELL
    )));
    let audiences: Vec<_> = h
        .calls_to(Endpoint::Github)
        .into_iter()
        .map(|call| call.target.unwrap())
        .collect();
    assert_eq!(audiences, [names::CELL_AUDIENCE; 3]);
}

#[test]
fn one_login_serves_both_terraforms_account_and_the_cache() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    snapshot!(get(&sandbox, CELL), @r"
    exit: 1
    --- stderr
    bazel-credhelper: not authenticated: there is no login to exchange for a cell token; run `gcp-auth login`
    ");
    sandbox
        .line(&format!(
            "gcp-auth login --impersonate-service-account {}",
            names::TERRAFORM
        ))
        .run()
        .success();

    assert_eq!(
        h.token_owner(&sandbox.line("gcp-auth token").run().line())
            .unwrap(),
        names::TERRAFORM
    );
    snapshot!(sandbox.line(&format!("bazel-credhelper explain-uri {CELL}")).run(), @r"
    exit: 0
    --- stdout
    Route:         gf-reapi-cell.gf-rbe.svc (built in)
    Source:        cell, from your Google login (interactive), exchanged at http://127.0.0.1:[PORT]
    Subject:       dev-a@example.com
    Tenant:        spoke-web
    Scopes:        cas:Read tenant:spoke-web, actioncache:Read tenant:spoke-web
    Expires:       [TIME]
    ");

    sandbox.line("gcp-auth logout").run().success();
    assert!(get(&sandbox, CELL).error().contains("not authenticated"));
}

#[test]
fn a_command_can_stand_for_the_developer() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    let as_a = claims(&token(&sandbox, CELL))["sub"].clone();
    let id_token = Sandbox::new(&h, Identity::DeveloperB)
        .line("gcp-auth id-token")
        .run()
        .line();
    sandbox.write("id token", id_token + "\n");
    sandbox.write(
        "hallpass/config.toml",
        r#"id_token_command = "cat 'id token'""#,
    );
    assert_ne!(claims(&token(&sandbox, CELL))["sub"], as_a);

    // The same command may stand for someone else in the next CI job.
    let as_b = token(&sandbox, CELL);
    sandbox.set("CI_JOB_ID", "2");
    assert_ne!(token(&sandbox, CELL), as_b);

    let errors = ["false", "echo opaque-secret", "no-such-program"].map(|command| {
        sandbox.set("GF_REAPI_ID_TOKEN_COMMAND", command);
        get(&sandbox, CELL).error()
    });
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: the ID token command failed (exit status: 1); run it by hand to see why
    bazel-credhelper: the token in the ID token command's output is not a JWT; supply a JWT with an `exp` claim
    bazel-credhelper: can't run no-such-program: No such file or directory (os error 2); install it or correct the path
    ");
}

#[test]
fn a_missing_or_refused_identity_says_what_to_do() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut fork = Sandbox::new(&h, Identity::Nobody);
    fork.set("GITHUB_ACTIONS", "true");
    let mut wrong_tenant = Sandbox::new(&h, Identity::GithubMain);
    wrong_tenant.set("GF_REAPI_TENANT", names::DATA_TENANT);
    let mut plain = Sandbox::new(&h, Identity::GithubMain);
    plain.set("GF_REAPI_EXCHANGE_URL", "cache.example.com");
    let errors =
        [Sandbox::empty(), fork, wrong_tenant, plain].map(|sandbox| get(&sandbox, CELL).error());
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: no cell token and no exchange to get one from; set GF_REAPI_EXCHANGE_URL or GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE
    bazel-credhelper: this job has no OIDC token (ACTIONS_ID_TOKEN_REQUEST_URL or ACTIONS_ID_TOKEN_REQUEST_TOKEN is not set); give the job the `id-token: write` permission, which a pull request from a fork never gets
    bazel-credhelper: the cell refused this GitHub job's OIDC token: 400 invalid_target (this caller has no grant on tenant `spoke-data`; use spoke-web); check the exchange URL and the tenant, or ask the cell's owners for access
    bazel-credhelper: GF_REAPI_EXCHANGE_URL is not an HTTP URL; set it to one that starts with https://
    ");
}

#[test]
fn a_given_job_token_comes_after_githubs_and_is_exchanged_once() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let [main, pull_request] =
        [Job::main(), Job::pull_request()].map(|job| h.github_token(&job, names::CELL_AUDIENCE));
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.set(ID_TOKEN, &main);
    let mains = token(&sandbox, CELL);
    assert!(can_write(&mains));
    assert_eq!(token(&sandbox, CELL), mains);
    assert_eq!(h.calls_to(Endpoint::Exchange).len(), 1);

    // The file takes precedence, and it holds another job's token.
    sandbox.write("id-token", format!("\u{feff}{pull_request}\r\n"));
    sandbox.set(ID_TOKEN_FILE, "id-token");
    assert!(!can_write(&token(&sandbox, CELL)));

    sandbox.apply(&h.github_job(&Job::main()));
    let githubs = token(&sandbox, CELL);
    assert!(can_write(&githubs) && githubs != mains);
}

#[test]
fn a_bad_or_missing_job_token_is_named_and_no_other_identity_is_tried() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let good = h.github_token(&Job::main(), names::CELL_AUDIENCE);
    let expired = h.sign(Issuer::Github, json!({"exp": 1}));
    let error = |identity, vars: &[(&str, &str)]| {
        let mut sandbox = Sandbox::new(&h, identity);
        for (name, value) in vars {
            sandbox.set(name, value);
        }
        get(&sandbox, CELL).error()
    };
    let errors = [
        error(Identity::Developer, &[(ID_TOKEN, "opaque-secret")]),
        error(Identity::Developer, &[(ID_TOKEN, &expired)]),
        error(
            Identity::Developer,
            &[(ID_TOKEN_FILE, "gone"), (ID_TOKEN, &good)],
        ),
        error(Identity::Developer, &[(ID_TOKEN_FILE, &good)]),
        error(
            Identity::Developer,
            &[(ID_TOKEN_FILE, &format!("Bearer {good}"))],
        ),
        error(Identity::Developer, &[("GF_REAPI_ID_TOKEN_COMMAND", &good)]),
        error(
            Identity::Developer,
            &[(ID_TOKEN, &good), ("GF_REAPI_EXCHANGE_URL", "")],
        ),
        error(Identity::Nobody, &[("GITLAB_CI", "true")]),
        error(Identity::Nobody, &[("BUILDKITE", "true")]),
    ];
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: the token in GF_REAPI_ID_TOKEN is not a JWT; supply a JWT with an `exp` claim
    bazel-credhelper: this job's OIDC token (GF_REAPI_ID_TOKEN) has expired; ask the CI system for one that lasts as long as the job
    bazel-credhelper: GF_REAPI_ID_TOKEN_FILE: gone doesn't exist; create it or correct the path
    bazel-credhelper: GF_REAPI_ID_TOKEN_FILE holds a file's contents, not its path; save them to a file and name that
    bazel-credhelper: GF_REAPI_ID_TOKEN_FILE holds a file's contents, not its path; save them to a file and name that
    bazel-credhelper: the ID token command is a credential, not the command that prints one; correct the command
    bazel-credhelper: there is no exchange to take this job's OIDC token (GF_REAPI_ID_TOKEN) to; set GF_REAPI_EXCHANGE_URL
    bazel-credhelper: this job has no OIDC token (GF_REAPI_ID_TOKEN is not set); add GF_REAPI_ID_TOKEN to the job's `id_tokens`, with the cell's audience as its `aud`
    bazel-credhelper: this job has no OIDC token (GF_REAPI_ID_TOKEN is not set); set GF_REAPI_ID_TOKEN_COMMAND to `buildkite-agent oidc request-token --audience AUDIENCE`
    ");
    assert!(h.calls_to(Endpoint::Exchange).is_empty());
}

#[test]
fn an_anonymous_route_forgives_no_identity_but_not_one_that_fails() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let setup = format!(
        "bazel-credhelper setup cell.example --tenant web --anonymous --exchange-url {}",
        sandbox.var("GF_REAPI_EXCHANGE_URL")
    );
    sandbox.line(&setup).run().success();
    let uri = "https://cell.example/google.bytestream.ByteStream";
    h.clear_calls();
    // A fork's job has this variable, and no OIDC token.
    sandbox.set("GITHUB_ACTIONS", "true");
    let ran = get(&sandbox, uri).success();
    assert_eq!([ran.stdout.trim(), &ran.stderr], ["{}", ""]);
    assert!(h.calls().is_empty());

    sandbox.set("GF_REAPI_ID_TOKEN_COMMAND", "false");
    assert!(
        get(&sandbox, uri)
            .error()
            .contains("the ID token command failed")
    );
    sandbox.apply(&h.github_job(&Job::main()));
    assert!(can_write(&token(&sandbox, uri)));
}
