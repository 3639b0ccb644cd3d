//! The less usual things in credential files and settings, and files that can be read only once.

use hallpass_harness::{Endpoint, Identity, KeyFormat, Reauthentication, SubjectSource, names};
use serde_json::json;

use super::{gcp_auth, owner, with_file};
use crate::support::{Run, Sandbox, harness, snapshot, tool};

#[test]
fn a_pipe_is_read_once() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Nobody);
    let key = h.service_account_key(names::CI, KeyFormat::Pkcs8);
    sandbox.write("key.json", key.to_string());
    let mut federation = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    federation["credential_source"]["file"] = "fifo".into();
    sandbox.write("federation.json", federation.to_string());
    for (start, expected) in [
        (
            "env GOOGLE_APPLICATION_CREDENTIALS=<(cat key.json)",
            names::CI,
        ),
        (
            "cat key.json | GOOGLE_APPLICATION_CREDENTIALS=/dev/stdin",
            names::CI,
        ),
        (
            "env CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE=<(cat key.json)",
            names::CI,
        ),
        (
            "mkfifo fifo; timeout 60 cp subject fifo & env GOOGLE_APPLICATION_CREDENTIALS=<(cat federation.json)",
            names::POD,
        ),
    ] {
        let script = format!("{start} timeout 60 gcp-auth token");
        let token = sandbox.command("bash").args(["-c", &script]).run().line();
        assert_eq!(h.token_owner(&token).unwrap(), expected, "{start}");
    }
}

#[test]
fn a_key_works_through_a_private_endpoint() {
    let h = harness();
    let mut key = h.service_account_key(names::CI, KeyFormat::Pkcs8);
    key["token_uri"] = format!("http://localhost:{}/token", h.address().port()).into();
    let mut sandbox = with_file(&h, &key);
    sandbox.unset("CLOUDSDK_AUTH_TOKEN_HOST");
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
}

#[test]
fn a_proof_of_reauthentication_is_sent() {
    let h = harness();
    h.configure(|b| b.reauthentication = Some(Reauthentication::RaptRequired));
    let mut login = h.authorized_user(names::DEV_A);
    login["rapt_token"] = h.reauthenticate(names::DEV_B).into();
    let error = gcp_auth(&with_file(&h, &login), "token").error();
    assert!(error.contains("reauthentication needed"), "{error}");
    login["rapt_token"] = h.reauthenticate(names::DEV_A).into();
    assert_eq!(owner(&h, &with_file(&h, &login), ""), names::DEV_A);
}

#[test]
fn a_federation_files_quota_project_is_billed_at_iam() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    let mut file = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    file["service_account_impersonation_url"] = h.impersonation_url(names::CI).into();
    file["quota_project_id"] = "billed".into();
    sandbox.use_credentials(&file);
    assert_eq!(owner(&h, &sandbox, ""), names::CI);
    assert_eq!(
        h.calls_to(Endpoint::Iam)[0].quota_project.as_deref(),
        Some("billed")
    );
}

#[test]
fn a_short_key_and_a_certificate_source_get_their_true_causes() {
    let Some(openssl) = tool("openssl") else {
        return;
    };
    let h = harness();
    let sandbox = Sandbox::empty();
    let mut key = h.service_account_key(names::CI, KeyFormat::Pkcs8);
    key["private_key"] = sandbox
        .command(openssl)
        .args(["genrsa", "1024"])
        .run()
        .line()
        .into();
    let mut x509 = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    x509["credential_source"] = json!({"certificate": {"use_default_certificate_config": true}});
    let errors = [key, x509].map(|file| gcp_auth(&with_file(&h, &file), "token").error());
    snapshot!(errors.join("\n"), @r"
    gcp-auth: [HOME]/credentials.json: `private_key`: an RSA key must have 2048 to 8192 bits, and this one doesn't; download a new key
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: [HOME]/credentials.json: `credential_source.certificate` federates with an X.509 certificate, which isn't supported; run `gcloud auth login --cred-file` with this file, and use `--flow gcloud`
    ");
}

#[test]
fn a_misspelt_setting_gets_a_warning() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    sandbox.write(
        "hallpass/config.toml",
        "impersonate_service_acount = 'hunter2'",
    );
    snapshot!(gcp_auth(&sandbox, "token"), @r"
    exit: 0
    --- stdout
    [ACCESS_TOKEN]
    --- stderr
    warning: [HOME]/hallpass/config.toml: `impersonate_service_acount` is not a setting, and is ignored; check its spelling
    ");
}
