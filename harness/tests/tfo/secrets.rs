//! Secrets reach the modules that declare them, and go nowhere else.

use std::os::unix::fs::PermissionsExt;

use hallpass_harness::names;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::{RESOURCE, Repo};
use crate::support::{Ran, Run, snapshot};

const SECRET: &str = "alpha\"quoted\\slash\nbravo${x} charlie%{y} $${z}<é>";

fn with_azure(more: serde_json::Value) -> Option<Repo> {
    let repo = Repo::new()?;
    repo.h
        .set_secret(names::PROJECT, "azure", SECRET, &[names::TERRAFORM]);
    repo.configure(json!({"azure_client_id": "client-1", "azure_secret_name": "azure", "secrets_project": names::PROJECT, "variable_names": more}));
    Some(repo)
}

#[track_caller]
fn assert_no_secret(repo: &Repo, text: &str) {
    let pieces = ["alpha", "bravo", "charlie"].map(String::from);
    for secret in repo.h.issued_secrets().iter().chain(&pieces) {
        assert!(!text.contains(secret), "{secret} in {text}");
    }
}

#[test]
fn an_awkward_azure_secret_arrives_intact_and_is_never_shown() {
    let Some(repo) = with_azure(json!({"azure_client_secret": "renamed"})) else {
        return;
    };
    // This module is as careless with the secret as it can be.
    let careless = r#"
variable "renamed" {}
variable "azure_client_id" {}
variable "gcp_access_token" {}
output "digest" { value = "${var.azure_client_id} ${sha256(var.renamed)}" }
output "plain" { value = var.renamed }
output "nested" { value = [jsonencode({ a = var.renamed }), var.gcp_access_token] }
resource "terraform_data" "it" {
  provisioner "local-exec" {
    command     = "printf %s \"$S\" | head -c 9; sleep 0.3; printf %s \"$S\" | tail -c +10"
    environment = { S = var.renamed }
  }
}"#;
    repo.write("p/a/main.tf", careless);
    repo.write("p/undeclared/main.tf", RESOURCE);
    let digest = format!("client-1 {}", hex::encode(Sha256::digest(SECRET)));
    // The first command fetches the secret, and the others read it back from the var-file.
    for args in [
        "plan --report r.md",
        "apply --auto-approve --report r.json",
        "output -- -json",
    ] {
        let ran = repo.tfo(args).success();
        assert!(
            ran.stdout.contains(&digest) && ran.stdout.contains("[redacted]"),
            "{ran}"
        );
        assert!(!ran.to_string().contains("undeclared variable"));
        assert_no_secret(&repo, &ran.to_string());
    }
    assert_eq!(repo.tfo("run p a -- state pull").code, Some(1));
    repo.write(
        "p/a/bad.tf",
        "output \"bad\" { value = tonumber(var.renamed) }",
    );
    assert_no_secret(&repo, &repo.tfo("plan --report r.md").to_string());
    assert_no_secret(
        &repo,
        &["../r.md", "../r.json", "p/.token_metadata"]
            .map(|path| repo.read(path))
            .concat(),
    );
    std::fs::remove_file(repo.path("p/a/bad.tf")).unwrap();

    // Terraform reads the file in the same way, and finds it formatted.
    let by_hand = |args: &str| {
        repo.line(&format!("terraform -chdir=infra/p/a {args}"))
            .run()
            .success()
    };
    by_hand("plan -detailed-exitcode -var-file=../development.local.tfvars");
    by_hand("fmt -check ../development.local.tfvars");
}

/// Saves a plan, gets a new token, and applies the plan.
fn plan_then_apply(ephemeral: bool) -> Option<(Repo, Ran, Ran)> {
    let repo = with_azure(json!(null))?;
    let variables = ["gcp_access_token", "azure_client_secret"]
        .map(|name| format!("variable \"{name}\" {{\n  ephemeral = {ephemeral}\n}}\n"));
    repo.module("p/a", &(variables.concat() + RESOURCE));
    repo.module("p/unplanned", RESOURCE);
    let plan = repo.tfo("plan p a --out-dir plans").success();
    let saved = repo.path("../plans/p/a/plan.tfplan");
    assert_eq!(
        saved.metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    repo.tfo("clean").success();
    repo.line("gcp-auth logout").run().success();
    let apply = repo.tfo("apply --plan-dir plans --auto-approve").success();
    assert_eq!(repo.mints(), 2);
    assert_eq!(
        [
            repo.resources("p/a").len(),
            repo.resources("p/unplanned").len()
        ],
        [1, 0]
    );
    assert_no_secret(&repo, &format!("{plan}{apply}"));
    Some((repo, plan, apply))
}

#[test]
fn a_saved_plan_applies_under_a_new_token_with_ephemeral_variables() {
    let Some((repo, plan, _)) = plan_then_apply(true) else {
        return;
    };
    assert!(!plan.stderr.contains("warning"), "{plan}");

    repo.write("p/a/bad.tf", "output \"bad\" { value = var.missing }");
    assert_eq!(repo.tfo("plan p a --out-dir plans").code, Some(1));
    assert_eq!(
        repo.sandbox.files(repo.path("../plans")).len(),
        0,
        "a failed plan leaves no older one to apply"
    );
}

#[test]
fn ordinary_variables_get_a_warning_and_are_not_printed() {
    let Some((_, plan, apply)) = plan_then_apply(false) else {
        return;
    };
    snapshot!((plan.stderr + &apply.stderr).trim(), @r"
    == p/a
    tfo: warning: the saved plan will hold `gcp_access_token` in clear text, and apply will use that old value; declare it with `ephemeral = true`
    tfo: warning: the saved plan will hold `azure_client_secret` in clear text, and apply will use that old value; declare it with `ephemeral = true`
    tfo: warning: leaving out 1 without a saved plan, such as p/unplanned
    tfo: apply takes p/a

    == p/a
    ");
}
