//! A token is never broader than was asked for, and `status` shows what it really has.

use hallpass_harness::{Endpoint, Fault, Harness, Identity, names};
use serde_json::json;

use super::{gcp_auth, scopes_of, with_file};
use crate::support::{Sandbox, harness, snapshot};

/// The scopes of the token that the sandbox gets when it asks for `wanted`. `status` must agree.
#[track_caller]
pub(super) fn granted(h: &Harness, sandbox: &Sandbox, wanted: &[&str]) -> String {
    sandbox.write(
        "hallpass/config.toml",
        format!("default_scopes = {wanted:?}"),
    );
    let token = gcp_auth(sandbox, "token").line();
    let status = gcp_auth(sandbox, "status -o json").json();
    let mut shown: Vec<String> = serde_json::from_value(status["scopes"].clone()).unwrap();
    for name in shown
        .iter_mut()
        .filter(|name| ["email", "profile"].contains(&name.as_str()))
    {
        *name = format!("https://www.googleapis.com/auth/userinfo.{name}");
    }
    shown.sort();
    assert_eq!(Some(shown), h.token_scopes(&token));
    scopes_of(h, &token)
}

fn fix_vm_scopes(h: &Harness, names: &[&str]) {
    let urls = names
        .iter()
        .map(|name| format!("https://www.googleapis.com/auth/{name}"));
    h.configure(|b| b.vm_scopes = Some(urls.collect()));
}

#[test]
fn a_files_scopes_hold_unless_the_caller_names_others() {
    let h = harness();
    let mut file = h.impersonated_service_account(h.authorized_user(names::DEV_A), &[], names::CI);
    file["scopes"] = json!(["https://www.googleapis.com/auth/devstorage.read_only"]);
    let sandbox = with_file(&h, &file);
    assert_eq!(granted(&h, &sandbox, &[]), "devstorage.read_only");
    assert_eq!(granted(&h, &sandbox, &["pubsub"]), "pubsub");
    let token = gcp_auth(&sandbox, "token --scope ''").line();
    assert_eq!(scopes_of(&h, &token), "pubsub");

    let mut given = Sandbox::new(&h, Identity::Nobody);
    given.set("CLOUDSDK_AUTH_ACCESS_TOKEN", token);
    let error = gcp_auth(&given, "token --scope pubsub --scope drive").error();
    assert!(error.contains("scope not granted"), "{error}");
}

#[test]
fn a_vm_that_ignores_scopes_gives_no_broader_token() {
    let h = harness();
    fix_vm_scopes(&h, &["devstorage.read_only", "logging.write"]);
    let sandbox = Sandbox::new(&h, Identity::Vm);
    snapshot!(gcp_auth(&sandbox, "token --scope devstorage.read_only").error(), @"gcp-auth: broader than asked: the metadata server's token also has https://www.googleapis.com/auth/logging.write, and can't be narrowed; ask for those scopes too, or impersonate a service account");
    for wanted in [
        &[][..],
        &["cloud-platform"],
        &["logging.write", "devstorage.read_only"],
    ] {
        assert_eq!(
            granted(&h, &sandbox, wanted),
            "devstorage.read_only logging.write"
        );
    }
}

#[test]
fn a_server_that_follows_scopes_is_told_from_a_vm_without_google() {
    let h = harness();
    let sandbox = Sandbox::new(&h, Identity::Vm);
    assert_eq!(granted(&h, &sandbox, &["pubsub"]), "pubsub");

    h.fail_always(Endpoint::Tokeninfo, Fault::Status(400));
    let token = gcp_auth(&sandbox, "token --scope bigquery").line();
    assert_eq!(scopes_of(&h, &token), "bigquery");
    fix_vm_scopes(&h, &["cloud-platform"]);
    let error = gcp_auth(&sandbox, "token --scope compute").error();
    assert!(error.contains("can't learn the token's scopes"), "{error}");
}

#[test]
fn a_token_that_cant_be_narrowed_is_withheld() {
    let h = harness();
    let workforce = with_file(&h, &h.external_account_authorized_user());
    let mut given = Sandbox::new(&h, Identity::Nobody);
    let token = gcp_auth(&Sandbox::new(&h, Identity::Developer), "token").line();
    given.set("CLOUDSDK_AUTH_ACCESS_TOKEN", token);
    for sandbox in [workforce, given] {
        let error = gcp_auth(&sandbox, "token --scope pubsub").error();
        assert!(error.contains("broader than asked"), "{error}");
    }
}
