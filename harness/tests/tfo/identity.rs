//! Terraform is the project's service account, whoever runs it.

use hallpass_harness::{Endpoint, Identity, KeyFormat, names};
use serde_json::json;

use super::{RESOURCE, Repo, summary};
use crate::support::{
    Run, Sandbox, gcloud_log_in, in_loopback_namespace, repository, snapshot, tool,
};

#[test]
fn two_developers_get_the_same_plan_of_the_example() {
    let Some(repo) = Repo::new() else { return };
    let plans = [
        (Identity::Developer, "./tfo plan"),
        (Identity::DeveloperB, "tfo-plan"),
    ]
    .map(|(identity, line)| {
        let sandbox = Sandbox::new(&repo.h, identity);
        sandbox
            .command("cp")
            .arg("-R")
            .arg(repository().join("terraform"))
            .arg("example")
            .run()
            .success();
        sandbox
            .line(&format!("sh -c 'cd example && {line}'"))
            .run()
            .success()
    });
    let [first, second] = plans
        .each_ref()
        .map(|ran| ran.stdout.split_once("MODULE  ").unwrap().0);
    assert!(first.contains("terraform_data.network will be created"));
    assert_eq!(first, second);
    snapshot!(summary(&plans[1]), @r"
    exit: 0
    MODULE                                       RESULT    ADD  CHANGE  DESTROY  TIME
    data/warehouse                               changes     1       0        0  [DURATION]
    example/business_unit_1/development/network  changes     1       0        0  [DURATION]
    example/business_unit_1/development/app      waits       1       -        -  [DURATION]
    example/shared/dns                           changes     1       0        0  [DURATION]

    example/business_unit_1/development/app: it reads name of example/business_unit_1/development/network, which may change; plan it again after that is applied
    ");

    let impersonators: Vec<_> = repo
        .h
        .calls_to(Endpoint::Iam)
        .into_iter()
        .map(|call| call.caller.unwrap())
        .collect();
    assert_eq!(
        impersonators,
        [names::DEV_A, names::DEV_A, names::DEV_B, names::DEV_B]
    );
    // The example has two projects, and each bucket sees only its own project's account.
    for call in repo.h.calls_to(Endpoint::Storage) {
        let is_data = call.path.contains("example-data-state");
        assert_eq!(
            call.caller.unwrap(),
            if is_data {
                names::TERRAFORM_DATA
            } else {
                names::TERRAFORM
            }
        );
    }
    assert_eq!(repo.bucket_callers().len(), 2);
}

#[test]
fn the_developers_own_variables_never_reach_the_bucket() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/a", RESOURCE);
    let own = repo.line("gcp-auth token").run().line();
    let key = repo.sandbox.write(
        "key.json",
        repo.h
            .service_account_key(names::CI, KeyFormat::Pkcs8)
            .to_string(),
    );
    repo.sandbox.set("GOOGLE_OAUTH_ACCESS_TOKEN", own);
    for name in [
        "GOOGLE_IMPERSONATE_SERVICE_ACCOUNT",
        "GOOGLE_BACKEND_IMPERSONATE_SERVICE_ACCOUNT",
    ] {
        repo.sandbox.set(name, names::CI);
    }
    for name in [
        "GOOGLE_CREDENTIALS",
        "GOOGLE_BACKEND_CREDENTIALS",
        "GOOGLE_CLOUD_KEYFILE_JSON",
        "GCLOUD_KEYFILE_JSON",
    ] {
        repo.sandbox.set(name, &key);
    }
    repo.spy(r#"env | grep -oE '^(GOOGLE|GCLOUD)_\w+' | sort >"$HOME/seen""#);
    repo.tfo("apply --auto-approve").success();
    assert_eq!(repo.bucket_callers(), [names::TERRAFORM.to_owned()].into());
    assert_eq!(
        repo.sandbox.read("seen"),
        "GOOGLE_APPLICATION_CREDENTIALS\nGOOGLE_CREDENTIALS\nGOOGLE_STORAGE_CUSTOM_ENDPOINT\n"
    );
}

#[test]
fn a_job_a_pod_and_a_vm_can_be_the_source() {
    let Some(mut repo) = Repo::new() else { return };
    repo.write("p/a/main.tf", RESOURCE);
    for (identity, flow, source) in [
        (Identity::GithubMain, "", names::CI),
        (Identity::Pod, "--flow workload-identity", names::CI),
        (Identity::Vm, "", names::VM),
    ] {
        repo.sandbox.switch_to(&repo.h, identity);
        repo.h.clear_calls();
        repo.tfo(&format!("plan {flow}")).success();
        let last = repo.h.calls_to(Endpoint::Iam).pop().unwrap();
        assert_eq!(
            [last.caller.unwrap(), last.target.unwrap()],
            [source, names::TERRAFORM]
        );
    }
}

#[test]
fn gclouds_account_comes_ahead_of_its_adc_file() {
    let Some(mut repo) = tool("gcloud").and_then(|_| Repo::new()) else {
        return;
    };
    if !in_loopback_namespace() {
        return;
    }
    gcloud_log_in(&mut repo.sandbox, &repo.h, names::DEV_B);
    repo.write("p/a/main.tf", RESOURCE);
    let source = |args| {
        repo.tfo(args).success();
        repo.h
            .calls_to(Endpoint::Iam)
            .pop()
            .unwrap()
            .caller
            .unwrap()
    };
    assert_eq!(source("plan"), names::DEV_B);
    assert!(
        repo.read("p/.token_metadata")
            .contains(&format!("\"source_account\": {}", json!(names::DEV_B)))
    );
    assert_eq!(source("plan --flow gcloud-adc"), names::DEV_A);
}

#[test]
fn ci_mode_leaves_the_environment_alone_and_asks_for_no_token() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/a", RESOURCE);
    std::fs::remove_file(repo.path("p/config.json")).unwrap();
    let token = repo
        .line(&format!(
            "gcp-auth token --impersonate-service-account {}",
            names::CI
        ))
        .run()
        .line();
    repo.sandbox.set("GOOGLE_OAUTH_ACCESS_TOKEN", token);
    repo.h.clear_calls();

    repo.tfo("plan --mode ci").success();
    repo.sandbox.set("TFO_MODE", "ci");
    repo.tfo("plan").success();
    assert!(
        repo.h
            .calls()
            .iter()
            .all(|call| call.endpoint == Endpoint::Storage)
    );
    assert_eq!(repo.bucket_callers(), [names::CI.to_owned()].into());
    assert!(!repo.path("p/development.local.tfvars").exists());
}

#[test]
fn terraforms_own_variables_are_the_source_only_when_there_is_no_other() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", RESOURCE);
    let token = repo.line("gcp-auth token").run().line();
    let key = repo
        .h
        .service_account_key(names::CI, KeyFormat::Pkcs8)
        .to_string();
    let key_file = repo.sandbox.write("key.json", &key).display().to_string();
    let source = |repo: &Repo, variable: &str, value: &str| {
        repo.h.clear_calls();
        let _ = std::fs::remove_dir_all(repo.sandbox.path("hallpass/cache"));
        let ran = repo.line("tfo plan").env(variable, value).run().success();
        assert_eq!(repo.bucket_callers(), [names::TERRAFORM.to_owned()].into());
        let minted = repo.h.calls_to(Endpoint::Iam).pop().unwrap();
        (minted.caller.unwrap(), super::said(&ran))
    };

    let (caller, warning) = source(&repo, "GOOGLE_CREDENTIALS", &key_file);
    assert_eq!(caller, names::DEV_A);
    assert!(
        warning.starts_with(
            "tfo: warning: GOOGLE_CREDENTIALS is ignored, since tfo impersonates from "
        ),
        "{warning}"
    );

    repo.sandbox.switch_to(&repo.h, Identity::Nobody);
    for (variable, value, expected) in [
        ("GOOGLE_OAUTH_ACCESS_TOKEN", &token, names::DEV_A),
        ("GOOGLE_CREDENTIALS", &key_file, names::CI),
        ("GOOGLE_CREDENTIALS", &key, names::CI),
    ] {
        assert_eq!(
            source(&repo, variable, value),
            (expected.to_owned(), String::new())
        );
    }
    let errors = [
        ("GOOGLE_CREDENTIALS", &key[..key.len() - 9]),
        ("GOOGLE_CREDENTIALS", "missing.json"),
        ("GOOGLE_OAUTH_ACCESS_TOKEN", "Bearer hunter2"),
    ]
    .map(|(variable, value)| repo.line("tfo plan").env(variable, value).run().error());
    snapshot!(errors.join("\n"), @r"
    tfo: GOOGLE_CREDENTIALS: it is neither a credential file's JSON nor the path of such a file; correct or unset it
    tfo: GOOGLE_CREDENTIALS: it is neither a credential file's JSON nor the path of such a file; correct or unset it
    tfo: GOOGLE_OAUTH_ACCESS_TOKEN: it is not an access token; put only the token there
    ");
}
