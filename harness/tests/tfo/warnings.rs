//! Warnings are short, and name what they are about.

use super::{Repo, backend, reads_prefix, said};

#[test]
fn a_warning_about_many_modules_is_one_short_line_with_its_next_step() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    for n in 0..150 {
        repo.write(
            &format!("teams/équipe-number-{n}/main.tf"),
            backend("gcs", "bucket = \"state\"\nprefix = \"shared\""),
        );
    }
    let warned = said(&repo.tfo("list").success());
    assert_eq!(warned.lines().count(), 1, "{warned}");
    assert!(warned.chars().count() <= 400, "{warned}");
    for part in [
        "teams/équipe-number-0",
        "gs://state/shared",
        "its own prefix",
    ] {
        assert!(warned.contains(part), "{warned}");
    }
}

#[test]
fn a_var_file_that_cannot_be_parsed_is_named_but_not_quoted() {
    let Some(repo) = Repo::with_manifest("var_files = [\"common.tfvars.json\"]") else {
        return;
    };
    let variable = "variable \"from\" { default = \"net\" }\n";
    repo.module("app", &(variable.to_owned() + &reads_prefix("var.from")));
    repo.write("common.tfvars.json", "{\"from\": hunter2}");
    repo.write("app/terraform.tfvars", "a = 1\nfrom = \"hunter2\n");
    repo.write("typed.tfvars", "from hunter2");
    let warned = said(&repo.tfo("list -- -var-file=../typed.tfvars").success());
    for file in [
        "common.tfvars.json at line 1",
        "app/terraform.tfvars at line 2",
        "typed.tfvars at line 1",
    ] {
        assert!(warned.contains(&format!("can't parse {file}")), "{warned}");
    }
    assert!(!warned.contains("hunter2"), "{warned}");
}
