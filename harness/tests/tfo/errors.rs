//! Each mistake is one line, and leaves the generated files whole.

use hallpass_harness::{Identity, names};
use serde_json::json;

use super::{RESOURCE, Repo};
use crate::support::{Run, binary, snapshot};

#[test]
fn one_line_with_the_cause_and_the_next_step() {
    let Some(mut repo) = Repo::new() else { return };
    repo.write("p/a/main.tf", RESOURCE);
    repo.tfo("plan").success();
    let generated = |repo: &Repo| {
        ["p/development.local.tfvars", "p/.token_metadata"].map(|path| repo.read(path))
    };
    let before = generated(&repo);

    let mut errors = [
        "plan nope",
        "plan p nope",
        "plan --flow magic",
        "plan --report r.txt",
        "plan --report no/r.md",
        "run",
        "apply --auto-approve --plan-dir .",
    ]
    .map(|args| repo.tfo(args).error())
    .to_vec();
    errors.push(
        repo.sandbox
            .line("tfo plan")
            .current_dir(repo.sandbox.path("tmp"))
            .run()
            .error(),
    );
    for config in ["{", "{}", r#"{"service_account": "terraform"}"#] {
        repo.write("p/config.json", config);
        errors.push(repo.tfo("plan").error());
    }
    for more in [
        json!({"token_lifetime_seconds": "1h"}),
        json!({"token_lifetime_seconds": 7200}),
        json!({"azure_client_id": "x"}),
        json!({"azure_client_id": "x", "azure_secret_name": "absent", "secrets_project": names::PROJECT}),
        json!({"variable_names": {"gcp_access_token": "a b"}}),
        json!({"depends_on": {"a": ["nope"]}}),
    ] {
        repo.configure(more);
        errors.push(repo.tfo("plan").error());
    }
    std::fs::remove_file(repo.path("p/config.json")).unwrap();
    repo.module("p/a", RESOURCE);
    errors.push(repo.tfo("plan").error());
    repo.configure(json!({}));
    repo.sandbox.switch_to(&repo.h, Identity::DeveloperC);
    errors.push(repo.tfo("plan").error());
    repo.sandbox.set("PATH", "");
    errors.push(
        repo.line(&format!("'{}' plan", binary("tfo").display()))
            .run()
            .error(),
    );

    snapshot!(errors.join("\n"), @r#"
    tfo: unknown project `nope`; use one of p
    tfo: the project p has no root module at `nope`; see `tfo list p`
    tfo: unknown flow `magic`; use one of workload-identity, service-principal, interactive, gcloud-adc, gcloud, metadata
    tfo: the report r.txt has no known extension; end it in .json or .md
    tfo: the report no/r.md is in a folder that doesn't exist; create it
    tfo: `run` has nothing to run; give a Terraform command, as in `tfo run -- state list`
    tfo: [HOME]/my dépôt/. has no plan for these modules; make them with `tfo plan --out-dir`
    tfo: there are no root modules in or below [HOME]/tmp; run this in a repository of Terraform code
    tfo: infra/p/config.json is not valid JSON: EOF while parsing an object at line 1 column 1; correct it and try again
    tfo: infra/p/config.json: missing field `service_account` at line 1 column 2; correct it and try again
    tfo: infra/p/config.json: `service_account`: `terraform` is not a service account; use its email, as in NAME@PROJECT.iam.gserviceaccount.com at line 1 column 32; correct it and try again
    tfo: infra/p/config.json: `token_lifetime_seconds`: expected a whole number at line 1 column 101; correct it and try again
    tfo: Google refused to impersonate terraform@example-project.iam.gserviceaccount.com: 400 INVALID_ARGUMENT (A lifetime over [DURATION] needs constraints/iam.allowServiceAccountCredentialLifetimeExtension); check the account's email, the scopes and the token's lifetime
    tfo: infra/p/config.json: only some of `azure_client_id`, `azure_secret_name` and `secrets_project` are set; set all three, or none
    tfo: Google refused access to projects/example-project/secrets/absent: 404 NOT_FOUND (Secret [projects/example-project/secrets/absent] not found or has no versions); check that it exists and that terraform@example-project.iam.gserviceaccount.com has roles/secretmanager.secretAccessor on it
    tfo: infra/p/config.json: `variable_names` has a name that is repeated or isn't a Terraform identifier; correct it
    tfo: infra/p/config.json: `depends_on`: `nope` is not a root module; give its path from the project's folder
    tfo: p/a has a gcs backend, but infra/p/config.json doesn't exist; create it with {"service_account": "NAME@PROJECT.iam.gserviceaccount.com"}; or, to use the environment's own credentials, pass --mode ci (in tfo.toml, `mode = "ci"`)
    tfo: impersonation denied: your account may not act as terraform@example-project.iam.gserviceaccount.com; ask for roles/iam.serviceAccountTokenCreator on it
    tfo: neither terraform nor tofu is on PATH; get it from https://developer.hashicorp.com/terraform/install, or set TFO_TERRAFORM
    "#);
    assert_eq!(generated(&repo), before);
}

#[test]
fn a_usage_error_is_not_mistaken_for_changes() {
    let Some(repo) = Repo::new() else { return };
    let codes = ["tfo plan --nope", "tfo-plan --jobs 0", "tfo", "tfo --help"]
        .map(|line| repo.line(line).run().code);
    assert_eq!(codes, [Some(1), Some(1), Some(1), Some(0)]);
}

#[test]
fn tofu_is_used_where_there_is_no_terraform() {
    let Some(mut repo) = Repo::new() else { return };
    repo.write("p/a/main.tf", RESOURCE);
    repo.sandbox.script("tofu", "echo this is tofu");
    let only_ours = repo.sandbox.path("bin");
    repo.sandbox.set("PATH", only_ours);
    assert!(
        repo.line(&format!("'{}' plan", binary("tfo").display()))
            .run()
            .line()
            .starts_with("this is tofu")
    );
}
