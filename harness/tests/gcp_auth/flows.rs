//! Each flow and file type, alone and impersonating, and the order of detection.

use hallpass_harness::{Endpoint, Harness, Identity, Job, KeyFormat, SubjectSource, names};

use super::{gcp_auth, owner, with_browser, with_file};
use crate::support::{Ran, Sandbox, harness, snapshot};

/// Checks whose tokens the sandbox gets, alone and impersonating, and returns its `status`.
#[track_caller]
pub(super) fn works_as(harness: &Harness, sandbox: &Sandbox, who: &str) -> Ran {
    assert_eq!(owner(harness, sandbox, ""), who);
    let direct = format!("--impersonate-service-account {}", names::TERRAFORM);
    assert_eq!(owner(harness, sandbox, &direct), names::TERRAFORM);
    let chain = format!(
        "--impersonate-service-account {},{}",
        names::DELEGATE,
        names::BEHIND_DELEGATE
    );
    assert_eq!(owner(harness, sandbox, &chain), names::BEHIND_DELEGATE);
    assert_eq!(
        harness
            .calls_to(Endpoint::Iam)
            .pop()
            .unwrap()
            .caller
            .unwrap(),
        who
    );
    gcp_auth(sandbox, "status")
}

#[test]
fn gclouds_adc_file() {
    let h = harness();
    snapshot!(works_as(&h, &Sandbox::new(&h, Identity::Developer), names::DEV_A), @r"
    exit: 0
    --- stdout
    Flow:          gcloud-adc
    Why:           [HOME]/gcloud/application_default_credentials.json exists (authorized_user)
    Identity:      user
    Email:         dev-a@example.com
    Name:          Developer A
    Scopes:        email https://www.googleapis.com/auth/cloud-platform openid profile
    Expires:       [TIME]
    ");
}

#[test]
fn a_browser_login() {
    let h = harness();
    let Some(sandbox) = with_browser(&h) else {
        return;
    };
    gcp_auth(&sandbox, "login").success();
    snapshot!(works_as(&h, &sandbox, names::DEV_A), @r"
    exit: 0
    --- stdout
    Flow:          interactive
    Why:           `gcp-auth login` stored a login
    Identity:      user
    Email:         dev-a@example.com
    Name:          Developer A
    Scopes:        email https://www.googleapis.com/auth/cloud-platform openid profile
    Login kept in: a private file
    Expires:       [TIME]
    ");
}

#[test]
fn a_service_account_key_in_either_format() {
    let h = harness();
    let status = [KeyFormat::Pkcs8, KeyFormat::Pkcs1].map(|format| {
        works_as(
            &h,
            &with_file(&h, &h.service_account_key(names::CI, format)),
            names::CI,
        )
    });
    snapshot!(status[1], @r"
    exit: 0
    --- stdout
    Flow:          service-principal
    Why:           GOOGLE_APPLICATION_CREDENTIALS names [HOME]/credentials.json (service_account)
    Identity:      service account
    Email:         ci@example-project.iam.gserviceaccount.com
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Project:       example-project
    Expires:       [TIME]
    ");
}

#[test]
fn the_file_that_githubs_auth_step_writes() {
    let h = harness();
    let mut file = h
        .external_account(SubjectSource::Url(&Job::main()))
        .unwrap();
    snapshot!(works_as(&h, &with_file(&h, &file), names::GITHUB_MAIN), @r"
    exit: 0
    --- stdout
    Flow:          workload-identity
    Why:           GOOGLE_APPLICATION_CREDENTIALS names [HOME]/credentials.json (external_account)
    Identity:      federated
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Expires:       [TIME]
    ");

    file["service_account_impersonation_url"] = h.impersonation_url(names::CI).into();
    snapshot!(works_as(&h, &with_file(&h, &file), names::CI), @r"
    exit: 0
    --- stdout
    Flow:          workload-identity
    Why:           GOOGLE_APPLICATION_CREDENTIALS names [HOME]/credentials.json (external_account)
    Identity:      federated
    Impersonating: ci@example-project.iam.gserviceaccount.com
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Expires:       [TIME]
    ");
}

#[test]
fn the_metadata_server() {
    let h = harness();
    snapshot!(works_as(&h, &Sandbox::new(&h, Identity::Vm), names::VM), @r"
    exit: 0
    --- stdout
    Flow:          metadata
    Why:           the metadata server is at 127.0.0.1:[PORT]
    Identity:      service account
    Email:         vm@example-project.iam.gserviceaccount.com
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Project:       example-project
    Expires:       [TIME]
    ");
}

#[test]
fn a_workforce_users_file() {
    let h = harness();
    let sandbox = with_file(&h, &h.external_account_authorized_user());
    snapshot!(works_as(&h, &sandbox, names::WORKFORCE_USER), @r"
    exit: 0
    --- stdout
    Flow:          service-principal
    Why:           GOOGLE_APPLICATION_CREDENTIALS names [HOME]/credentials.json (external_account_authorized_user)
    Identity:      federated
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Expires:       [TIME]
    ");
}

#[test]
fn an_impersonating_file_with_bare_delegates() {
    let h = harness();
    let source = h.authorized_user(names::DEV_A);
    let file =
        h.impersonated_service_account(source.clone(), &[names::DELEGATE], names::BEHIND_DELEGATE);
    let sandbox = with_file(&h, &file);
    assert_eq!(owner(&h, &sandbox, ""), names::BEHIND_DELEGATE);
    snapshot!(gcp_auth(&sandbox, "status"), @r"
    exit: 0
    --- stdout
    Flow:          service-principal
    Why:           GOOGLE_APPLICATION_CREDENTIALS names [HOME]/credentials.json (impersonated_service_account)
    Identity:      user
    Email:         dev-a@example.com
    Name:          Developer A
    Impersonating: delegate@example-project.iam.gserviceaccount.com -> deployer@example-project.iam.gserviceaccount.com
    Scopes:        https://www.googleapis.com/auth/cloud-platform
    Expires:       [TIME]
    ");

    let file = h.impersonated_service_account(source, &[], names::CI);
    works_as(&h, &with_file(&h, &file), names::CI).success();
}

#[test]
fn status_and_token_have_json_forms() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    snapshot!(gcp_auth(&sandbox, &format!("status -o json --impersonate-service-account {}", names::CI)), @r#"
    exit: 0
    --- stdout
    {
      "claims": {
        "client_id": "example-client.apps.googleusercontent.com",
        "email": "dev-a@example.com",
        "expires_at": "[TIME]",
        "issued_at": "[TIME]",
        "issuer": "https://accounts.google.com",
        "name": "Developer A",
        "subject": "173067566431268371622",
        "username": "dev-a@example.com"
      },
      "expires_at": "[TIME]",
      "flow": "gcloud-adc",
      "identity_type": "user",
      "impersonating": [
        "ci@example-project.iam.gserviceaccount.com"
      ],
      "project": null,
      "quota_project": null,
      "reason": "[HOME]/gcloud/application_default_credentials.json exists (authorized_user)",
      "scopes": [
        "https://www.googleapis.com/auth/cloud-platform"
      ],
      "storage": null
    }
    "#);
    snapshot!(gcp_auth(&sandbox, "token -o json"), @r#"
    exit: 0
    --- stdout
    {"access_token":"[ACCESS_TOKEN]","expires_at":"[TIME]","token_type":"Bearer"}
    "#);
}

#[test]
fn claims_come_from_userinfo_when_there_is_no_id_token() {
    let h = harness();
    let scopes = ["https://www.googleapis.com/auth/userinfo.email"];
    let sandbox = with_file(&h, &h.authorized_user_with_scopes(names::DEV_B, &scopes));
    assert_eq!(
        gcp_auth(&sandbox, "status -o json").json()["claims"]["email"],
        names::DEV_B
    );
}

#[test]
fn a_named_key_beats_the_vm_unless_the_order_says_otherwise() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Vm);
    sandbox.use_credentials(&h.service_account_key(names::CI, KeyFormat::Pkcs8));
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    assert_eq!(owner(&h, &sandbox, "--flow metadata"), names::VM);

    let ambient_first =
        std::fs::read(crate::support::repository().join("fixtures/configs/config.toml"));
    sandbox.write("hallpass/config.toml", ambient_first.unwrap());
    assert_eq!(owner(&h, &sandbox, ""), names::VM);
    sandbox.set("NO_GCE_CHECK", "true");
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
}

#[test]
fn an_empty_variable_is_unset_and_a_missing_file_is_not() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", "");
    assert_eq!(owner(&h, &sandbox, ""), names::DEV_A);
    sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", "gone.json");
    snapshot!(gcp_auth(&sandbox, "token"), @r"
    exit: 1
    --- stderr
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: gone.json doesn't exist; create it or correct the path
    ");
}

#[test]
fn the_external_account_variable_comes_first() {
    let h = harness();
    let mut sandbox = with_file(&h, &h.service_account_key(names::CI, KeyFormat::Pkcs8));
    let file = h
        .external_account(SubjectSource::Url(&Job::main()))
        .unwrap();
    let path = sandbox.write("federation.json", file.to_string());
    sandbox.set("GOOGLE_EXTERNAL_ACCOUNT", path);
    assert_eq!(owner(&h, &sandbox, ""), names::GITHUB_MAIN);
    assert_eq!(owner(&h, &sandbox, "--flow service-principal"), names::CI);
}

#[test]
fn settings_give_defaults_that_flags_override() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let settings = format!(
        "impersonate_service_account = '{}'\ndefault_scopes = ['devstorage.read_only']\nproject = 'mine'",
        names::CI
    );
    sandbox.write("hallpass/config.toml", settings);
    let token = gcp_auth(&sandbox, "token").line();
    assert_eq!(h.token_owner(&token).unwrap(), names::CI);
    assert_eq!(
        h.token_scopes(&token).unwrap(),
        ["https://www.googleapis.com/auth/devstorage.read_only"]
    );
    assert_eq!(
        gcp_auth(&sandbox, "status -o json").json()["project"],
        "mine"
    );
    assert_eq!(
        owner(
            &h,
            &sandbox,
            &format!("--impersonate-service-account {}", names::TERRAFORM)
        ),
        names::TERRAFORM
    );
}

#[test]
fn id_tokens_are_for_the_right_account_and_audience() {
    let h = harness();
    let claims = |sandbox: &Sandbox, args: &str| {
        let claims =
            crate::support::gate::payload(&gcp_auth(sandbox, &format!("id-token {args}")).line());
        ["email", "aud"].map(|name| claims[name].as_str().unwrap().to_owned())
    };
    let user = Sandbox::new(&h, Identity::Developer);
    let key = with_file(&h, &h.service_account_key(names::CI, KeyFormat::Pkcs8));
    assert_eq!(claims(&user, ""), [names::DEV_A, names::CLIENT_ID]);
    assert_eq!(claims(&key, "--audience a"), [names::CI, "a"]);
    assert_eq!(claims(&key, "--audience b"), [names::CI, "b"]);
    assert_eq!(
        claims(&Sandbox::new(&h, Identity::Vm), "--audience a"),
        [names::VM, "a"]
    );
    assert_eq!(
        claims(&Sandbox::new(&h, Identity::GithubMain), "--audience a"),
        [names::CI, "a"]
    );
    let impersonating = format!(
        "--audience a --impersonate-service-account {}",
        names::TERRAFORM
    );
    assert_eq!(claims(&user, &impersonating), [names::TERRAFORM, "a"]);

    let refused = [
        gcp_auth(&user, "id-token --audience a").error(),
        gcp_auth(&key, "id-token").error(),
    ];
    snapshot!(refused.join("\n"), @r"
    gcp-auth: a user's ID token is always for the OAuth client of their login; impersonate a service account, whose ID token can have any audience
    gcp-auth: a service account's ID token needs an audience; pass --audience
    ");
}
