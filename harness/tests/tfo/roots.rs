//! Folders that look like root modules and are not, and roots that a layout would miss.

use super::{RESOURCE, Repo, backend, said};
use crate::support::snapshot;

fn terragrunt_source(source: &str) -> String {
    format!(
        "terraform {{\n  source = {source}\n}}\ninclude {{\n  path = find_in_parent_folders()\n}}\n"
    )
}

#[test]
fn the_source_of_a_terragrunt_unit_is_no_root_however_it_is_written() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.write("plain/main.tf", RESOURCE);
    let sources = [
        r#""../../a//code""#,
        r#""${get_terragrunt_dir()}/../../b/code""#,
        r#""${get_repo_root()}//c/code""#,
        r#""${get_parent_terragrunt_dir()}/../d//code""#,
        r#"get_env("PINNED") == "" ? "../../e//code" : "tfr:///example/vpc/aws""#,
        r#""git::https://example.com/infra.git//f/code?ref=${local.tag}""#,
        "local.source",
    ];
    for (name, source) in ('a'..).zip(sources) {
        repo.write(&format!("{name}/code/main.tf"), backend("gcs", ""));
        let locals = "locals {\n  up = \"../..\"\n  source = \"${local.up}/g/code\"\n}\n";
        repo.write(
            &format!("live/{name}/terragrunt.hcl"),
            terragrunt_source(source) + locals,
        );
    }
    repo.write("h/code/main.tf", RESOURCE);
    repo.write(
        "live/common/h.hcl",
        terragrunt_source(r#""../../../h/code""#),
    );
    repo.write("in-place/main.tf", RESOURCE);
    repo.write("in-place/terragrunt.hcl", "");
    // Terraform finds this one's state without Terragrunt.
    repo.module("complete", "");
    repo.write("complete/terragrunt.hcl", "");
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    complete
    plain
    --- stderr
    tfo: warning: Terragrunt's files aren't read, so the code that it runs is left out, such as a/code; run that with terragrunt, or `include` it in tfo.toml
    ");
    repo.manifest("include = [\"in-place\"]");
    assert_eq!(repo.tfo("list").line(), "complete\nin-place\nplain");
}

#[test]
fn a_terragrunt_repository_has_no_roots_in_either_layout() {
    for top in ["aws", "infra/aws"] {
        let Some(repo) = Repo::bare() else { return };
        for name in ["db", "net", "unused"] {
            repo.write(&format!("{top}/{name}/main.tf"), RESOURCE);
        }
        for name in ["db", "net"] {
            let source = terragrunt_source(&format!("\"../../{top}//{name}\""));
            repo.write(&format!("infra/{name}/terragrunt.hcl"), source);
        }
        for command in ["list", "setup", "apply --auto-approve --mode ci"] {
            let error = repo.tfo(command).error();
            assert!(
                error.contains("no root modules") && error.contains("Terragrunt"),
                "{error}"
            );
        }
        assert!(!repo.path(&format!("{top}/db/terraform.tfstate")).exists());
    }
}

#[test]
fn a_repository_of_remote_terragrunt_sources_is_told_about_terragrunt() {
    let Some(repo) = Repo::bare() else { return };
    repo.write(
        "live/db/terragrunt.hcl",
        terragrunt_source("\"tfr:///example/db/aws\""),
    );
    for command in ["list", "plan live/db"] {
        assert!(
            repo.tfo(command)
                .error()
                .contains("Terragrunt's files aren't read")
        );
    }
}

#[test]
fn a_terragrunt_file_that_cannot_be_parsed_leaves_only_roots_that_name_their_state() {
    let Some(repo) = Repo::bare() else { return };
    repo.write("db/main.tf", RESOURCE);
    repo.module("net", "");
    repo.write("live/terragrunt.hcl", "terraform {\n  source = \"../db\n}");
    let listed = repo.tfo("list").success();
    assert!(
        listed.stdout == "net\n" && said(&listed).contains("Terragrunt"),
        "{listed}"
    );
}

#[test]
fn root_false_drops_a_folder_and_keeps_the_roots_below_it() {
    let entry =
        |pattern, is_root| format!("[[modules]]\nmatch = \"{pattern}\"\nroot = {is_root}\n");
    let Some(repo) = Repo::with_manifest(&entry("envs", false)) else {
        return;
    };
    for module in ["envs", "envs/dev", "envs/prod"] {
        repo.module(module, "");
    }
    assert_eq!(repo.tfo("list").line(), "envs/dev\nenvs/prod");
    assert_eq!(repo.tfo_in("envs", "list").line(), "envs/dev\nenvs/prod");

    repo.manifest(&(entry("envs/**", false) + &entry("envs/prod", true)));
    assert_eq!(repo.tfo("list").line(), "envs/prod");
    let mut errors = vec![repo.tfo("list envs/dev").error()];
    for manifest in [entry("typo", false), "root = false".to_owned()] {
        repo.manifest(&manifest);
        errors.push(repo.tfo("list").error());
    }
    snapshot!(errors.join("\n"), @r"
    tfo: there is no root module at `envs/dev`; envs/dev has `root = false` in tfo.toml
    tfo: tfo.toml at line 3: `match` has `typo`, which matches no root module; paths start at the root, and `FOLDER/**` takes all that is below a folder
    tfo: tfo.toml at line 2: `root` stands at the top; put it under [[modules]]
    ");
}

#[test]
fn a_repository_of_tofu_files_is_told_which_variable_to_set() {
    for folder in ["app", "infra/project/app"] {
        let Some(repo) = Repo::bare() else { return };
        repo.write(&format!("{folder}/main.tofu"), RESOURCE);
        assert!(repo.tfo("list").error().contains("TFO_TERRAFORM=tofu"));
    }
}

#[test]
fn roots_outside_an_unconfigured_infra_folder_are_named_and_setup_takes_them() {
    let Some(repo) = Repo::bare() else { return };
    repo.module("infra/gcp/net", "");
    repo.write("infra/gcp/examples/demo/main.tf", RESOURCE);
    repo.module("services/api/terraform", "");
    repo.write("tools/main.tf", RESOURCE);
    let listed = repo.tfo("list").success();
    assert_eq!(listed.stdout, "gcp/examples/demo\ngcp/net\n");
    snapshot!(said(&listed), @"tfo: warning: only infra/PROJECT/ is searched, which leaves out root modules such as services/api/terraform, tools; run `tfo setup` to take the whole repository");
    repo.tfo("setup").success();
    assert_eq!(
        repo.tfo("list").line(),
        "infra/gcp/net\nservices/api/terraform\ntools"
    );
}
