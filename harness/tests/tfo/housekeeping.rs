//! `fmt`, `check` and `clean`, which need no credentials.

use super::{RESOURCE, Repo, summary};
use crate::support::snapshot;

#[test]
fn fmt_check_and_clean_ask_for_no_token_and_leave_state_alone() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/remote", "module \"m\" {\nsource=\"../modules/m\"\n}");
    repo.write("p/modules/m/main.tf", RESOURCE);
    repo.write("p/local/main.tf", RESOURCE);
    repo.tfo("apply --auto-approve").success();
    let kept = [
        "p/remote/errored.tfstate",
        "p/remote/.terraform/environment",
        "p/local/terraform.tfstate.backup",
    ];
    kept.iter().for_each(|path| repo.write(path, "default"));
    repo.write("p/development.local.tfvars", "broken \"hunter2");
    let state = repo.read("p/local/terraform.tfstate");
    repo.h.clear_calls();

    snapshot!(repo.tfo("fmt --check"), @r"
    exit: 1
    --- stdout
    infra/p/remote/main.tf
    --- stderr
    tfo: some files aren't formatted; run `tfo fmt`
    ");
    assert_eq!(repo.tfo("check").code, Some(1));
    assert!(!repo.tfo("fmt").success().to_string().contains("hunter2"));
    snapshot!(summary(&repo.tfo("check --jobs 2")), @r"
    exit: 0
    MODULE    RESULT   ADD  CHANGE  DESTROY  TIME
    p/local   ok         -       -        -  [DURATION]
    p/remote  ok         -       -        -  [DURATION]
    ");
    repo.write(
        "p/local/bad.tf",
        "output \"x\" {\n  value = var.missing\n}\n",
    );
    assert!(summary(&repo.tfo("check")).starts_with("exit: 1"));

    snapshot!(repo.tfo("clean"), @r"
    exit: 0
    --- stderr
    Generated files removed: 2. Modules cleaned: 1. State is untouched.
    ");
    assert!(repo.h.calls().is_empty());
    assert_eq!(repo.read("p/local/terraform.tfstate"), state);
    assert_eq!(kept.map(|path| repo.read(path)), ["default"; 3]);
    assert_eq!(
        repo.sandbox.files(repo.path("p/remote/.terraform")),
        [kept[1], "p/remote/.terraform/terraform.tfstate"].map(|path| repo.path(path))
    );
    assert!(
        !repo.path("p/development.local.tfvars").exists()
            && !repo.path("p/.token_metadata").exists()
    );
}
