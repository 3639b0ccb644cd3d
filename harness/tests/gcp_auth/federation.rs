//! Subject tokens from a file, a program and AWS.

use std::time::Duration;

use hallpass_harness::{Endpoint, Identity, Job, SubjectSource, names};
use serde_json::json;

use super::flows::works_as;
use super::{gcp_auth, owner, with_file};
use crate::support::{Sandbox, harness, snapshot};

#[test]
fn a_subject_token_that_changed_is_exchanged_anew() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let file = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    sandbox.use_credentials(&file);
    works_as(&h, &sandbox, names::POD).success();

    let other = "system:serviceaccount:other:other";
    let token = h.kubernetes_token(other, names::WORKLOAD_AUDIENCE, Duration::from_secs(600));
    sandbox.write("subject", token + "\n");
    assert_eq!(owner(&h, &sandbox, ""), other);
}

#[test]
fn a_token_without_expires_in_is_used_once() {
    let h = harness();
    h.configure(|b| b.sts_expires_in = false);
    let sandbox = with_file(
        &h,
        &h.external_account(SubjectSource::Url(&Job::main()))
            .unwrap(),
    );
    let [first, second] = [(); 2].map(|()| gcp_auth(&sandbox, "token -o json").json());
    assert!(first["expires_at"].is_null());
    assert_ne!(first["access_token"], second["access_token"]);
    assert_eq!(h.calls_to(Endpoint::Sts).len(), 2);
    assert_eq!(h.calls_to(Endpoint::Github).len(), 2);
}

#[test]
fn the_files_token_lifetime_is_asked_for() {
    let h = harness();
    let mut file = h
        .external_account(SubjectSource::Url(&Job::main()))
        .unwrap();
    file["service_account_impersonation_url"] = h.impersonation_url(names::CI).into();
    file["service_account_impersonation"] = json!({"token_lifetime_seconds": "600"});
    let token = gcp_auth(&with_file(&h, &file), "token -o json").json();
    let expiry: jiff::Timestamp = token["expires_at"].as_str().unwrap().parse().unwrap();
    assert!((1..=600).contains(&(expiry.as_second() - jiff::Timestamp::now().as_second())));
}

#[test]
fn a_workforce_pools_user_project_goes_to_sts() {
    use wiremock::matchers::body_string_contains;
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let sts = runtime.block_on(wiremock::MockServer::start());
    let reply = wiremock::ResponseTemplate::new(200)
        .set_body_json(json!({"access_token": "t", "expires_in": "3600"}));
    let options = body_string_contains("options=%7B%22userProject%22%3A%2242%22%7D");
    runtime.block_on(
        wiremock::Mock::given(options)
            .respond_with(reply)
            .expect(1)
            .mount(&sts),
    );

    let h = harness();
    let mut file = h
        .external_account(SubjectSource::Url(&Job::main()))
        .unwrap();
    file["token_url"] = sts.uri().into();
    file["audience"] = names::WORKFORCE_AUDIENCE.into();
    file["workforce_pool_user_project"] = "42".into();
    let sandbox = with_file(&h, &file);
    // The second call is a cache hit, which shows that `expires_in` was read although it is a
    // string.
    assert_eq!(
        [(); 2].map(|()| gcp_auth(&sandbox, "token").line()),
        ["t", "t"]
    );
    runtime.block_on(sts.verify());
}

#[test]
fn a_program_runs_only_when_allowed() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let file = h
        .external_account(SubjectSource::Executable(&sandbox.path("response")))
        .unwrap();
    sandbox.use_credentials(&file);
    snapshot!(gcp_auth(&sandbox, "token"), @r"
    exit: 1
    --- stderr
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: [HOME]/credentials.json: it wants to run a program; set GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES=1 if you trust the file
    ");
    sandbox.set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1");
    works_as(&h, &sandbox, names::POD).success();
}

#[test]
fn a_program_is_told_what_is_wanted_and_its_saved_answer_is_reused() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let mut file = h
        .external_account(SubjectSource::Executable(&sandbox.path("response")))
        .unwrap();
    let body = r#"env | grep ^GOOGLE_EXTERNAL_ | sort >>seen; tee "$GOOGLE_EXTERNAL_ACCOUNT_OUTPUT_FILE" <response"#;
    file["credential_source"]["executable"] =
        json!({"command": sandbox.script("issue", body), "output_file": "saved"});
    file["service_account_impersonation_url"] = h.impersonation_url(names::CI).into();
    sandbox
        .set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1")
        .use_credentials(&file);

    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    gcp_auth(&sandbox, "logout").success();
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    assert_eq!(h.calls_to(Endpoint::Sts).len(), 2);
    snapshot!(sandbox.read("seen"), @r"
    GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES=1
    GOOGLE_EXTERNAL_ACCOUNT_AUDIENCE=//iam.googleapis.com/projects/1234/locations/global/workloadIdentityPools/pool/providers/any
    GOOGLE_EXTERNAL_ACCOUNT_IMPERSONATED_EMAIL=ci@example-project.iam.gserviceaccount.com
    GOOGLE_EXTERNAL_ACCOUNT_INTERACTIVE=0
    GOOGLE_EXTERNAL_ACCOUNT_OUTPUT_FILE=saved
    GOOGLE_EXTERNAL_ACCOUNT_TOKEN_TYPE=urn:ietf:params:oauth:token-type:jwt
    ");
}

#[test]
fn a_programs_bad_answers_are_named() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let mut file = h
        .external_account(SubjectSource::Executable(&sandbox.path("response")))
        .unwrap();
    file["credential_source"]["executable"]["command"] = "issue".into();
    sandbox
        .set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1")
        .use_credentials(&file);
    sandbox.set("VAULT_TOKEN", "opensesame");
    sandbox.write("jwt", h.github_token(&Job::main(), "a"));
    let errors = [
        r#"echo '{"version":1,"success":false,"code":"401","message":"Log in first."}'; exit 1"#,
        r#"echo '{"version":2,"success":true}'"#,
        r#"echo '{"version":1,"success":true,"expiration_time":1}'"#,
        r#"echo '{"version":1,"success":true,"token_type":"x","id_token":"secret"}'"#,
        "cat response; exit 3",
        r#"echo starting >&2; echo "vault is sealed, got $(cat jwt) for $VAULT_TOKEN" >&2; exit 2"#,
        "echo secret",
        r#"echo '{"version":1,"success":false,"message":"refused Bearer ya29.hunter2"}'"#,
        r#"echo '{"version":1,"success":false}'"#,
        r"printf 'caf\351 is closed' >&2",
    ]
    .map(|body| {
        sandbox.script("issue", body);
        gcp_auth(&sandbox, "token").error()
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: the credential program failed with 401: Log in first; run it by hand to see why
    gcp-auth: the credential program speaks version 2, not 1; run it by hand to see why
    gcp-auth: the credential program gave an expired token; run it by hand to see why
    gcp-auth: the credential program gave no token of its `token_type`; run it by hand to see why
    gcp-auth: the credential program ended with exit status: 3; run it by hand to see why
    gcp-auth: the credential program ended with exit status: 2: vault is sealed, got [redacted] for [redacted]; run it by hand to see why
    gcp-auth: the credential program's output is not valid JSON: expected value at line 1 column 1; correct it and try again
    gcp-auth: the credential program failed with refused Bearer [redacted]; run it by hand to see why
    gcp-auth: the credential program failed, and gave no reason; run it by hand to see why
    gcp-auth: the credential program ended with exit status: 0: caf� is closed; run it by hand to see why
    ");
}

#[test]
fn aws_credentials_come_from_its_metadata_server() {
    let h = harness();
    let sandbox = with_file(&h, &h.external_account(SubjectSource::Aws).unwrap());
    works_as(&h, &sandbox, names::AWS_ROLE).success();
    assert!(!h.calls_to(Endpoint::Aws).is_empty());
}

#[test]
fn aws_variables_make_its_metadata_server_unneeded() {
    let h = harness();
    let mut sandbox = with_file(&h, &h.external_account(SubjectSource::Aws).unwrap());
    sandbox.apply(&h.aws_variables());
    assert_eq!(owner(&h, &sandbox, ""), names::AWS_ROLE);
    assert!(h.calls_to(Endpoint::Aws).is_empty());

    sandbox.set("AWS_SECRET_ACCESS_KEY", "another-secret");
    assert!(
        gcp_auth(&sandbox, "token")
            .error()
            .contains("Google refused the token exchange")
    );
}
