//! gcloud's properties, where they decide something without gcloud being run.

use hallpass_harness::{Endpoint, Identity, SubjectSource, names};

use super::{configure_gcloud, gcp_auth, owner};
use crate::support::{Run, Sandbox, binary, closed_port, harness, snapshot};

const ACCOUNT: &str = "[core]\naccount = dev-a@example.com\n";

fn without_gcloud(sandbox: &mut Sandbox) {
    sandbox.set("PATH", binary("gcp-auth").parent().unwrap());
}

#[test]
fn a_token_that_gcloud_was_given_is_used_without_gcloud() {
    let h = harness();
    let [a, b] = [Identity::Developer, Identity::DeveloperB]
        .map(|identity| gcp_auth(&Sandbox::new(&h, identity), "token").line());
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    without_gcloud(&mut sandbox);
    configure_gcloud(&sandbox, "[auth]\naccess_token_file = token");
    h.clear_calls();
    for token in [&a, &b] {
        sandbox.write("token", format!("{token}\n"));
        assert_eq!(&gcp_auth(&sandbox, "token").line(), token);
    }
    sandbox.set("CLOUDSDK_AUTH_ACCESS_TOKEN", &a);
    assert_eq!(gcp_auth(&sandbox, "token").line(), a);
    assert!(h.calls().is_empty());

    let status = gcp_auth(&sandbox, "status -o json").json();
    assert_eq!(
        [&status["identity_type"], &status["claims"]["email"]],
        ["user", names::DEV_A]
    );
    let flag = format!("--impersonate-service-account {}", names::CI);
    assert_eq!(owner(&h, &sandbox, &flag), names::CI);
}

#[test]
fn a_vm_with_gclouds_folder_but_no_gcloud_says_so() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Vm);
    without_gcloud(&mut sandbox);
    configure_gcloud(&sandbox, ACCOUNT);
    snapshot!(gcp_auth(&sandbox, "token").error(), @"gcp-auth: gcloud's configuration `default` has an account, but gcloud is not on PATH; install it, or on Google Cloud use the machine's account with `--flow metadata`");
    assert_eq!(owner(&h, &sandbox, "--flow metadata"), names::VM);
}

#[test]
fn another_universe_or_a_broken_file_stops_gclouds_credentials_and_no_others() {
    let h = harness();
    let said = ["universe_domain = example.goog", "hunter2"].map(|line| {
        let mut sandbox = Sandbox::new(&h, Identity::Developer);
        without_gcloud(&mut sandbox);
        configure_gcloud(&sandbox, &format!("{ACCOUNT}{line}"));
        let error = gcp_auth(&sandbox, "token --flow gcloud").error();
        format!("{error}\n{}", gcp_auth(&sandbox, "token").success().stderr)
    });
    snapshot!(said.concat(), @r"
    gcp-auth: gcloud's `core/universe_domain` names the universe `example.goog`, which isn't supported; use a configuration for googleapis.com
    warning: gcloud's configuration is ignored: gcloud's `core/universe_domain` names the universe `example.goog`, which isn't supported
    gcp-auth: [HOME]/gcloud/configurations/config_default: line 3 is not `name = value`; correct it, since gcloud can't read it either
    warning: gcloud's configuration is ignored: [HOME]/gcloud/configurations/config_default: line 3 is not `name = value`
    ");
}

#[test]
fn its_endpoint_overrides_are_followed_below_the_variables() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let mut login = h.authorized_user(names::DEV_A);
    login.as_object_mut().unwrap().remove("token_uri");
    sandbox.use_credentials(&login);
    let point_at = |sandbox: &Sandbox, address| {
        let ini = format!(
            "[auth]\ntoken_host = http://{address}/token\n[api_endpoint_overrides]\niamcredentials = http://{address}/"
        );
        configure_gcloud(sandbox, &ini);
    };
    let flags = format!(
        "--force-refresh --impersonate-service-account {}",
        names::CI
    );
    point_at(&sandbox, closed_port());
    assert_eq!(owner(&h, &sandbox, &flags), names::CI);

    point_at(&sandbox, h.address());
    sandbox
        .unset("CLOUDSDK_AUTH_TOKEN_HOST")
        .unset("CLOUDSDK_API_ENDPOINT_OVERRIDES_IAMCREDENTIALS");
    assert_eq!(owner(&h, &sandbox, "--force-refresh"), names::DEV_A);
    assert_eq!(owner(&h, &sandbox, &flags), names::CI);
}

#[test]
fn its_quota_project_is_billed_in_any_flow_below_the_files_and_the_variable() {
    let h = harness();
    let billed = |sandbox: &Sandbox| {
        owner(
            &h,
            sandbox,
            &format!(
                "--force-refresh --impersonate-service-account {}",
                names::TERRAFORM
            ),
        );
        h.calls_to(Endpoint::Iam).pop().unwrap().quota_project
    };
    for identity in [Identity::Developer, Identity::Pod, Identity::Vm] {
        let mut sandbox = Sandbox::new(&h, identity);
        configure_gcloud(&sandbox, "[billing]\nquota_project = CURRENT_PROJECT");
        assert_eq!(billed(&sandbox), None);
        configure_gcloud(&sandbox, "[billing]\nquota_project = gclouds");
        assert_eq!(billed(&sandbox).unwrap(), "gclouds");

        let mut file = h.authorized_user(names::DEV_A);
        file["quota_project_id"] = "files".into();
        sandbox.use_credentials(&file);
        assert_eq!(billed(&sandbox).unwrap(), "files");
        sandbox.set("GOOGLE_CLOUD_QUOTA_PROJECT", "variables");
        assert_eq!(billed(&sandbox).unwrap(), "variables");
    }
}

#[test]
fn a_property_that_is_no_path_is_named_and_not_quoted() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let errors = ["\"token\"", "ya29.hunter2"].map(|value| {
        configure_gcloud(&sandbox, &format!("[auth]\naccess_token_file = {value}"));
        gcp_auth(&sandbox, "token").error()
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: gcloud's `auth/access_token_file` is in quotes, which gcloud takes as part of the path; remove them
    gcp-auth: gcloud's `auth/access_token_file` holds a file's contents, not its path; save them to a file and name that
    ");
}

#[test]
fn an_overriding_file_that_is_missing_or_foreign_is_not_left_to_gcloud() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.write(
        "foreign.json",
        r#"{"type": "new", "universe_domain": "example.goog"}"#,
    );
    let errors = ["gone.json", "foreign.json"].map(|name| {
        configure_gcloud(
            &sandbox,
            &format!("[auth]\ncredential_file_override = {name}"),
        );
        gcp_auth(&sandbox, "token").error()
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: gcloud's `auth/credential_file_override`: gone.json doesn't exist; create it or correct the path
    gcp-auth: gcloud's `auth/credential_file_override`: foreign.json is for the universe `example.goog`, which isn't supported; use credentials for googleapis.com
    ");
}

/// A script stands in for gcloud, which federates with a client that the mocks don't know.
#[test]
fn an_overriding_federation_files_token_follows_its_subject() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let file = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    let path = sandbox.write("federation.json", file.to_string());
    sandbox.set("CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE", "/dev/stdin");
    let piped = sandbox.line("gcp-auth token").run_with(file.to_string());
    assert_eq!(h.token_owner(&piped.line()).unwrap(), names::POD);

    sandbox.set("CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE", path);
    let reply = r#"{"credential": {"access_token": "%s", "token_expiry": "2999-01-01T00:00:00Z"}}"#;
    sandbox.script("gcloud", &format!(r#"printf '{reply}' "$(cat subject)""#));
    for subject in ["first", "second"] {
        sandbox.write("subject", subject);
        assert_eq!(gcp_auth(&sandbox, "token").line(), subject);
    }
}
