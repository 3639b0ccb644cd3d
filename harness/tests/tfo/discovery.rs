//! Which folders are root modules, in what order, and which of them are selected.

use serde_json::json;

use super::{RESOURCE, Repo, reads};
use crate::support::{Run, snapshot, tool};

#[test]
fn roots_and_edges_come_from_the_parsed_code() {
    let Some(repo) = Repo::new() else { return };
    repo.configure(json!({"depends_on": {"configured": ["../q/other"]}}));
    repo.module("p/z/deep/net", "");
    repo.module(
        "p/commented",
        &format!(
            "/*\n{}*/\nlocals {{\n  a = <<E\n{}E\n}}",
            reads("p/z/deep/net"),
            reads("p/z/deep/net")
        ),
    );
    repo.module(
        "p/computed",
        r#"
variable "area" { default = "wrong" }
locals {
  prefix = "${local.project}/${var.area}/net/"
  project = "p"
}
data "terraform_remote_state" "net" {
  backend = "gcs"
  config  = { bucket = "state", prefix = local.prefix }
}"#,
    );
    repo.write("p/computed/terraform.tfvars", "area = \"z/deep\"");
    repo.module("p/dynamic", "data \"terraform_remote_state\" \"x\" {\n  backend = \"gcs\"\n  config = { bucket = \"state\", prefix = \"p/z/${var.unknown}\" }\n}");
    repo.write(
        "p/caller/main.tf",
        "module \"c\" {\n  source = \"./called\"\n}",
    );
    repo.write("p/caller/called/main.tf", reads("q/other"));
    let local = json!({"data": {"terraform_remote_state": {"x": {"backend": "local", "config": {"path": "../local/terraform.tfstate"}}}}});
    repo.write("p/json/main.tf.json", local.to_string());
    for bare in ["p/local", "p/configured", "p/modules/unused", "p/.hidden/x"] {
        repo.write(&format!("{bare}/main.tf"), RESOURCE);
    }
    repo.module("q/other", "");
    snapshot!(repo.tfo("list"), @r#"
    exit: 0
    --- stdout
    p/commented
    p/local
    p/json	after p/local
    p/z/deep/net
    p/computed	after p/z/deep/net
    p/dynamic	after p/z/deep/net
    q/other
    p/caller	after q/other
    p/configured	after q/other
    --- stderr
    tfo: warning: p/dynamic: can't tell which module's state `terraform_remote_state.x` reads; list "dynamic" under `depends_on` in config.json
    "#);
}

#[test]
fn a_file_that_cant_be_parsed_is_reported_and_its_module_kept() {
    let Some(repo) = Repo::new() else { return };
    repo.write("p/a/main.tf", "\nresource \"hunter2");
    repo.write("p/deep/main.tf", format!("a = {}", "[".repeat(100_000)));
    repo.write(
        "p/fine/main.tf",
        format!("a = {}1{}", "[".repeat(30), "]".repeat(30)),
    );
    repo.write("p/latin/main.tf", b"# caf\xe9");
    snapshot!(repo.tfo("list"), @r"
    exit: 1
    --- stdout
    p/a
    p/deep
    p/fine
    p/latin
    --- stderr
    tfo: warning: can't parse infra/p/a/main.tf at line 2; correct it, or report a bug in tfo if Terraform accepts it
    tfo: warning: can't parse infra/p/deep/main.tf: it is nested too deeply for tfo; move the inner part to a local
    ");
    assert!(
        repo.tfo("apply --auto-approve")
            .stderr
            .contains("the order of modules is unknown")
    );
    assert!(repo.tfo("plan p a").stdout.contains("p/a     failed"));
}

#[test]
fn files_read_alike_however_they_were_saved() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/z", "");
    repo.module("p/a", &reads("p/z"));
    repo.module("p/b", "");
    repo.configure(json!({"token_lifetime_seconds": " 3600", "depends_on": {"b": ["z"]}}));
    let clean = ["p/a/main.tf", "p/config.json"].map(|path| (path, repo.read(path)));
    let savers: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\r\n {}\t\r\n", text.replace('\n', " \r\n")).into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
    ];
    for save in savers {
        clean
            .iter()
            .for_each(|(path, text)| repo.write(path, save(text)));
        assert_eq!(
            repo.tfo("list").line(),
            "p/z\np/a\tafter p/z\np/b\tafter p/z"
        );
    }
}

#[test]
fn a_subfolder_implies_its_project_and_paths_narrow_it() {
    let Some(repo) = Repo::new() else { return };
    for module in ["p/été 1/a", "p/été 1/b", "p/été 10", "q/a"] {
        repo.write(&format!("{module}/main.tf"), RESOURCE);
    }
    let inside = |line: &str| repo.line(line).current_dir(repo.path("p/été 1")).run();
    assert_eq!(inside("tfo list").line(), "p/été 1/a\np/été 1/b\np/été 10");
    assert_eq!(inside("tfo list p 'été 1'").line(), "p/été 1/a\np/été 1/b");
    assert_eq!(inside("tfo list q").line(), "q/a");
    assert!(
        inside("tfo plan p b")
            .success()
            .stdout
            .contains("p/été 1/b  changes")
    );
}

#[test]
fn changed_takes_own_files_local_modules_and_dependents() {
    let Some(repo) = tool("git").and_then(|_| Repo::new()) else {
        return;
    };
    repo.module(
        "p/net",
        "module \"m\" {\n  source = \"../modules/outer\"\n}",
    );
    repo.write(
        "p/modules/outer/main.tf",
        "module \"m\" {\n  source = \"../inner\"\n}",
    );
    repo.write("p/modules/inner/main.tf", "");
    repo.module("p/app", &reads("p/net"));
    repo.module("p/apart", "");
    repo.commit();
    repo.git("switch -c work");
    assert!(
        repo.tfo("plan --changed")
            .success()
            .stderr
            .contains("no module has changed")
    );

    repo.write("p/modules/inner/main.tf", RESOURCE);
    repo.git("commit -am second");
    assert_eq!(
        repo.tfo("list --changed").line(),
        "p/net\np/app\tafter p/net"
    );
    repo.write("p/apart/templates/né.tpl", "");
    assert_eq!(repo.tfo("list --changed=HEAD").line(), "p/apart");
    assert!(
        repo.tfo("list --changed=--output=x")
            .error()
            .contains("git failed")
    );

    repo.write("p/common.tfvars", "");
    std::os::unix::fs::symlink("../common.tfvars", repo.path("p/app/common.auto.tfvars")).unwrap();
    repo.git("add .");
    repo.git("commit -m third");
    repo.write("p/common.tfvars", "# changed");
    assert_eq!(repo.tfo("list --changed=HEAD").line(), "p/app\tafter p/net");

    let warning = repo.tfo("plan p apart").success().stderr;
    snapshot!(warning.lines().next().unwrap(), @"tfo: warning: git tracks or doesn't ignore development.local.tfvars, .token_metadata, .token_metadata.lock in infra/p; add `development.local.tfvars*` and `.token_metadata*` to .gitignore, and `git rm --cached` any that is tracked");
    repo.write(
        "../.gitignore",
        "development.local.tfvars*\n.token_metadata*\n",
    );
    assert!(
        !repo
            .tfo("plan p apart")
            .success()
            .stderr
            .contains("warning")
    );
    repo.git("add -f infra/p/development.local.tfvars");
    assert!(
        repo.tfo("plan p apart")
            .success()
            .stderr
            .contains("doesn't ignore development.local.tfvars in")
    );
}

#[test]
fn an_edge_follows_the_variables_or_is_warned_of() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/dev", "");
    repo.module("p/prod", "");
    let locals = "variable \"env\" { default = \"dev\" }\nlocals {\n  all = [\"p/${var.env}\"]\n  trap = 5 % 0\n}\n";
    repo.module(
        "p/app",
        &(locals.to_owned() + &reads("p/dev").replace("\"p/dev\"", "local.all[0]")),
    );
    assert_eq!(repo.tfo("list p app").line(), "p/app\tafter p/dev");
    repo.sandbox.set("TF_VAR_env", "prod");
    assert_eq!(repo.tfo("list p app").line(), "p/app\tafter p/prod");

    assert_eq!(
        repo.tfo("list p app -- -var env=dev").line(),
        "p/app\tafter p/dev"
    );
    let warns = || {
        repo.tfo("list")
            .stderr
            .contains("can't tell which module's state")
    };
    assert!(!warns());
    repo.write("p/prod/main.tf", "terraform {\n  backend \"gcs\" {}\n}");
    assert!(warns());
}
