//! Every named error, as a person reads it.

use hallpass_harness::{Endpoint, Fault, Identity, KeyFormat, Reauthentication, names};
use serde_json::json;

use super::{gcp_auth, with_browser, with_file};
use crate::support::{Sandbox, harness, snapshot};

#[test]
fn no_credentials() {
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.set("HALLPASS_HTTP_TIMEOUT", "1");
    let flows = [
        "workload-identity",
        "service-principal",
        "interactive",
        "gcloud-adc",
        "gcloud",
        "metadata",
        "magic",
    ];
    let mut errors = vec![gcp_auth(&sandbox, "token").error()];
    errors.extend(flows.map(|flow| gcp_auth(&sandbox, &format!("token --flow {flow}")).error()));
    let errors = errors.join("\n");
    // The reason for a refused connection is in the system's words.
    let (before, after) = errors.split_once("default/token ").unwrap();
    snapshot!(format!("{before}default/token ...;{}", after.split_once(';').unwrap().1), @r"
    gcp-auth: not authenticated: found no Google credentials; run `gcp-auth login`, or set GOOGLE_APPLICATION_CREDENTIALS
    gcp-auth: not authenticated: the flow workload-identity (chosen with --flow) has no credentials; name an external_account file in GOOGLE_EXTERNAL_ACCOUNT
    gcp-auth: not authenticated: the flow service-principal (chosen with --flow) has no credentials; name a service account key in GOOGLE_APPLICATION_CREDENTIALS
    gcp-auth: not authenticated: the flow interactive (chosen with --flow) has no credentials; run `gcp-auth login`
    gcp-auth: not authenticated: the flow gcloud-adc (chosen with --flow) has no credentials; run `gcloud auth application-default login`
    gcp-auth: not authenticated: the flow gcloud (chosen with --flow) has no credentials; run `gcloud auth login`
    gcp-auth: metadata server unavailable: http://127.0.0.1:[PORT]/computeMetadata/v1/instance/service-accounts/default/token ...; run this on Google Cloud with a service account attached, or choose another flow
    gcp-auth: unknown flow `magic`; use one of workload-identity, service-principal, interactive, gcloud-adc, gcloud, metadata
    ");
}

#[test]
fn revoked_credentials_are_found_out_even_behind_a_cached_source_token() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let impersonate = |account| {
        gcp_auth(
            &sandbox,
            &format!("token --impersonate-service-account {account}"),
        )
    };
    impersonate(names::TERRAFORM).success();
    h.revoke_all(names::DEV_A);
    snapshot!(impersonate(names::TERRAFORM_DATA), @r"
    exit: 1
    --- stderr
    gcp-auth: credentials expired or revoked: 400 invalid_grant (Token has been expired or revoked); run `gcloud auth application-default login`
    ");
}

#[test]
fn reauthentication_names_the_login_that_fits_and_is_not_retried() {
    let h = harness();
    let Some(browser) = with_browser(&h) else {
        return;
    };
    gcp_auth(&browser, "login").success();
    let adc = Sandbox::new(&h, Identity::Developer);
    let errors = [
        Reauthentication::InvalidRapt,
        Reauthentication::RaptRequired,
    ]
    .map(|subtype| {
        h.configure(|b| b.reauthentication = Some(subtype));
        h.clear_calls();
        let errors =
            [&browser, &adc].map(|sandbox| gcp_auth(sandbox, "token --force-refresh").error());
        assert_eq!(h.calls().len(), 2);
        errors.join("\n")
    });
    assert_eq!(errors[0], errors[1]);
    snapshot!(errors[0], @r"
    gcp-auth: reauthentication needed: your organization limits how long a login lasts; run `gcp-auth login`
    gcp-auth: reauthentication needed: your organization limits how long a login lasts; run `gcloud auth application-default login`
    ");
}

#[test]
fn a_scope_outside_the_grant() {
    let h = harness();
    let Some(browser) = with_browser(&h) else {
        return;
    };
    gcp_auth(&browser, "login").success();
    let sandboxes = [browser, Sandbox::new(&h, Identity::Developer)];
    snapshot!(sandboxes.map(|sandbox| gcp_auth(&sandbox, "token --scope drive").error()).join("\n"), @r"
    gcp-auth: scope not granted: the login doesn't cover https://www.googleapis.com/auth/drive; run `gcp-auth login` and ask for that scope, or impersonate a service account
    gcp-auth: scope not granted: Google refused https://www.googleapis.com/auth/drive: 400 invalid_scope (Bad Request); check the spelling, run `gcloud auth application-default login` and ask for that scope, or impersonate a service account
    ");
}

#[test]
fn impersonation_denied() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::DeveloperC);
    let chains = [
        names::TERRAFORM.to_owned(),
        format!("{},{}", names::DELEGATE, names::BEHIND_DELEGATE),
        "deploy".to_owned(),
    ];
    let errors = chains.map(|chain| {
        gcp_auth(
            &sandbox,
            &format!("token --impersonate-service-account {chain}"),
        )
        .error()
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: impersonation denied: your account may not act as terraform@example-project.iam.gserviceaccount.com; ask for roles/iam.serviceAccountTokenCreator on it
    gcp-auth: impersonation denied: your account may not act as deployer@example-project.iam.gserviceaccount.com; ask for roles/iam.serviceAccountTokenCreator on each step of delegate@example-project.iam.gserviceaccount.com -> deployer@example-project.iam.gserviceaccount.com
    gcp-auth: `deploy` is not a service account; use its email, as in NAME@PROJECT.iam.gserviceaccount.com
    ");
}

#[test]
fn any_other_refusal_has_googles_message() {
    let h = harness();
    let mut user = h.authorized_user(names::DEV_A);
    user["client_secret"] = "not-the-secret".into();
    let mut key = h.service_account_key(names::CI, KeyFormat::Pkcs8);
    key["private_key_id"] = "deleted".into();
    snapshot!([user, key].map(|file| gcp_auth(&with_file(&h, &file), "token").error()).join("\n"), @r"
    gcp-auth: Google refused to refresh the login: 401 invalid_client (Unauthorized); run `gcloud auth application-default login`
    gcp-auth: credentials expired or revoked: Google refused the key of ci@example-project.iam.gserviceaccount.com: 400 invalid_grant (Invalid JWT Signature); check that the key and its account still exist and are enabled
    ");
}

#[test]
fn an_html_page_is_named_and_not_quoted() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Developer);
    let errors = [200, 403, 502].map(|status| {
        h.clear_faults();
        h.fail_always(Endpoint::Token, Fault::Html(status));
        gcp_auth(&sandbox, "token").error()
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: the reply from http://127.0.0.1:[PORT]/token is an HTML page, not JSON; check that the address is right and that no proxy answers in its place
    gcp-auth: Google refused to refresh the login: 403 (an HTML page); run `gcloud auth application-default login`
    gcp-auth: http://127.0.0.1:[PORT]/token answered 502 (an HTML page); check the address, the network and any proxy, then try again
    ");
}

#[test]
fn a_bad_file_names_the_key_and_never_the_value() {
    let h = harness();
    let key = |field: &str, value: serde_json::Value| {
        let mut key = h.service_account_key(names::CI, KeyFormat::Pkcs8);
        key[field] = value;
        key
    };
    let files = [
        key("type", json!("gdch_service_account")),
        key("universe_domain", json!("example.goog")),
        key("private_key", json!("hunter2")),
        key("client_email", json!(["hunter2"])),
        key("token_uri", json!("hunter2")),
        json!({"type": "authorized_user", "client_id": "x"}),
        json!({"type": "impersonated_service_account"}),
        json!("hunter2"),
        h.oauth_client(),
    ];
    let mut errors = files
        .map(|file| {
            let mut sandbox = with_file(&h, &file);
            sandbox.set("GOOGLE_APPLICATION_CREDENTIALS", "credentials.json");
            gcp_auth(&sandbox, "token").error()
        })
        .to_vec();
    let mut pasted = Sandbox::new(&h, Identity::Developer);
    pasted.set(
        "GOOGLE_APPLICATION_CREDENTIALS",
        key("type", json!("service_account")).to_string(),
    );
    errors.push(gcp_auth(&pasted, "token").error());
    snapshot!(errors.join("\n"), @r"
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json has the type `gdch_service_account`, which isn't supported; use authorized_user, service_account, external_account, impersonated_service_account or external_account_authorized_user
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json is for the universe `example.goog`, which isn't supported; use credentials for googleapis.com
    gcp-auth: credentials.json: `private_key`: expected an RSA key in PEM, PKCS#8 or PKCS#1; download a new key
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json: `client_email`: expected a string; correct it and try again
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json: `token_uri`: relative URL without a base; correct it and try again
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json: missing field `refresh_token`; correct it and try again
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json: missing field `source_credentials`; create the file again
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json: expected keys and values; correct it and try again
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS: credentials.json is an OAuth client, not a credential; pass it to `gcp-auth login --client-file`
    gcp-auth: GOOGLE_APPLICATION_CREDENTIALS holds a file's contents, not its path; save them to a file and name that
    ");
}

#[test]
fn bad_settings_and_logins_stop_everything_and_are_left_whole() {
    let h = harness();
    let errors = [
        ("config.toml", "flow_order = ['magic']"),
        ("config.toml", "default_scopes = 'email'"),
        ("config.toml", "version = 2"),
        ("login.json", r#"{"version": 2}"#),
        ("login.json", r#"{"version": 1, "user": {"#),
    ]
    .map(|(name, text)| {
        let sandbox = Sandbox::new(&h, Identity::Developer);
        let path = sandbox.write(format!("hallpass/{name}"), text);
        let error = gcp_auth(&sandbox, "token").error();
        assert_eq!(sandbox.read(path), text);
        error
    });
    snapshot!(errors.join("\n"), @r"
    gcp-auth: [HOME]/hallpass/config.toml: `flow_order[0]`: unknown flow `magic`; use one of workload-identity, service-principal, interactive, gcloud-adc, gcloud, metadata at line 1; correct it and try again
    gcp-auth: [HOME]/hallpass/config.toml: `default_scopes`: expected a sequence at line 1; correct it and try again
    gcp-auth: [HOME]/hallpass/config.toml has format version 2, and this release reads version 1; upgrade Hallpass
    gcp-auth: [HOME]/hallpass/login.json has format version 2, and this release reads version 1; upgrade Hallpass
    gcp-auth: [HOME]/hallpass/login.json is not valid JSON: EOF while parsing an object at line 1 column 24; run `gcp-auth logout`, then log in again
    ");
}
