//! Acting as an account, from credentials that impersonate already.

use hallpass_harness::names::{BEHIND_DELEGATE, DELEGATE, DEV_A, TERRAFORM, TERRAFORM_DATA};
use hallpass_harness::{Barrier, Endpoint, Harness, Identity, KeyFormat, names};
use serde_json::json;

use super::{configure_gcloud, gcp_auth, owner, with_file};
use crate::support::{Run, Sandbox, gcloud_log_in, harness, in_loopback_namespace, snapshot, tool};

/// The impersonations that IAM granted since the last look, as `caller>target` without domains.
fn steps(h: &Harness) -> String {
    let name = |email: Option<String>| email.unwrap().split('@').next().unwrap().to_owned();
    let granted = h
        .calls_to(Endpoint::Iam)
        .into_iter()
        .filter(|call| call.status == 200);
    let steps: Vec<_> = granted
        .map(|call| format!("{}>{}", name(call.caller), name(call.target)))
        .collect();
    h.clear_calls();
    steps.join(" ")
}

/// A developer whose gcloud impersonates `chain`. A file stands in for the login, so gcloud never runs.
fn gcloud_acting_as(h: &Harness, chain: &str) -> Sandbox {
    let sandbox = Sandbox::new(h, Identity::Nobody);
    sandbox.write("login.json", h.authorized_user(DEV_A).to_string());
    let ini = format!(
        "[auth]\ncredential_file_override = login.json\nimpersonate_service_account = {chain}"
    );
    configure_gcloud(&sandbox, &ini);
    sandbox
}

fn flag(chain: &str) -> String {
    format!("--impersonate-service-account {chain}")
}

#[test]
fn tfo_plans_as_the_account_that_gcloud_or_its_adc_file_impersonates() {
    if tool("gcloud").and_then(|_| tool("terraform")).is_none() || !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let adc = Sandbox::new(&h, Identity::Nobody);
    let file = h.impersonated_service_account(h.authorized_user(DEV_A), &[], TERRAFORM);
    adc.write(
        "gcloud/application_default_credentials.json",
        file.to_string(),
    );
    let mut gcloud = Sandbox::new(&h, Identity::Nobody);
    gcloud_log_in(&mut gcloud, &h, DEV_A);
    let ini =
        format!("[core]\naccount = {DEV_A}\n[auth]\nimpersonate_service_account = {TERRAFORM}");
    configure_gcloud(&gcloud, &ini);

    for sandbox in [adc, gcloud] {
        sandbox.write(
            "infra/p/config.json",
            json!({"service_account": TERRAFORM}).to_string(),
        );
        sandbox.write(
            "infra/p/a/main.tf",
            "terraform {\n  backend \"gcs\" {\n    bucket = \"state\"\n  }\n}\n",
        );
        sandbox.line("tfo plan").run().success();
        let calls = h.calls_to(Endpoint::Storage);
        assert!(!calls.is_empty());
        assert!(
            calls
                .iter()
                .all(|call| call.caller.as_deref() == Some(TERRAFORM))
        );
        assert_eq!(steps(&h), "dev-a>terraform");
    }
}

#[test]
fn a_flag_replaces_gclouds_impersonation_and_goes_through_it_only_if_it_must() {
    let h = harness();
    let behind = format!("{DELEGATE},{BEHIND_DELEGATE}");
    for (property, wanted, expected) in [
        (TERRAFORM, TERRAFORM, "dev-a>terraform"),
        (DELEGATE, names::CI, "dev-a>ci"),
        (
            DELEGATE,
            BEHIND_DELEGATE,
            "dev-a>delegate delegate>deployer",
        ),
        (DELEGATE, &behind, "dev-a>delegate delegate>deployer"),
        (&behind, BEHIND_DELEGATE, "dev-a>deployer"),
    ] {
        let sandbox = gcloud_acting_as(&h, property);
        assert!(wanted.ends_with(&owner(&h, &sandbox, &flag(wanted))));
        assert_eq!(steps(&h), expected, "{wanted} over {property}");
    }
}

#[test]
fn a_denial_both_ways_names_the_direct_one() {
    let h = harness();
    let sandbox = gcloud_acting_as(&h, TERRAFORM_DATA);
    snapshot!(gcp_auth(&sandbox, &format!("token {}", flag(BEHIND_DELEGATE))).error(), @"gcp-auth: impersonation denied: your account may not act as deployer@example-project.iam.gserviceaccount.com; ask for roles/iam.serviceAccountTokenCreator on it");
}

#[test]
fn an_account_needs_no_role_to_be_itself() {
    let h = harness();
    h.set_service_account(names::CI, &[names::POD]);
    let key = with_file(&h, &h.service_account_key(names::CI, KeyFormat::Pkcs8));
    for (sandbox, account) in [
        (key, names::CI),
        (Sandbox::new(&h, Identity::Pod), names::CI),
        (Sandbox::new(&h, Identity::Vm), names::VM),
    ] {
        assert_eq!(owner(&h, &sandbox, &flag(account)), account);
        gcp_auth(
            &sandbox,
            &format!("id-token --audience a {}", flag(account)),
        )
        .success();
    }
}

#[test]
fn a_key_is_itself_where_iam_is_off() {
    let h = harness();
    h.configure(|b| b.barrier = Some(Barrier::ServiceDisabled));
    let key = with_file(&h, &h.service_account_key(names::CI, KeyFormat::Pkcs8));
    assert_eq!(owner(&h, &key, &flag(names::CI)), names::CI);
    let error = gcp_auth(&key, &format!("token {}", flag(TERRAFORM))).error();
    assert!(error.contains("SERVICE_DISABLED"), "{error}");
}
