//! Workspaces: a list of them in `tfo.toml`, and reads of one that isn't selected.

use super::{BUCKET, Repo, backend, holding, remote, said};
use crate::support::snapshot;

#[test]
fn a_list_of_workspaces_makes_an_instance_with_a_state_for_each() {
    let Some(repo) = Repo::with_manifest("workspaces = [\"dev\", \"prod\"]") else {
        return;
    };
    repo.module("net", &holding("terraform.workspace"));
    let read = format!(
        "backend = \"gcs\"\nworkspace = terraform.workspace\nconfig = {{ bucket = \"{BUCKET}\", prefix = \"net\" }}"
    );
    repo.module("app", &remote(&read));
    snapshot!(repo.tfo("list").line(), @r"
    net@dev
    app@dev	after net@dev
    net@prod
    app@prod	after net@prod
    ");
    repo.tfo("apply net@prod --auto-approve").success();
    let state = repo.h.object(BUCKET, "net/prod.tfstate").unwrap();
    assert!(String::from_utf8_lossy(&state).contains("\"prod\""));
    assert!(repo.h.object(BUCKET, "net/dev.tfstate").is_none());
}

#[test]
fn a_bad_list_of_workspaces_names_its_line() {
    let Some(repo) = Repo::bare() else { return };
    repo.module("app", "");
    let errors = [
        "[]",
        "[\"a\", \"a\"]",
        "[\"../a\"]",
        "[\"a\"]\ninstances = \"*.tfvars\"",
    ]
    .map(|list| {
        repo.manifest(&format!("workspaces = {list}"));
        repo.tfo("list").error()
    });
    snapshot!(errors.join("\n"), @r#"
    tfo: tfo.toml at line 2: `workspaces` is empty or repeats a name; name each workspace once, as in ["dev", "prod"]
    tfo: tfo.toml at line 2: `workspaces` is empty or repeats a name; name each workspace once, as in ["dev", "prod"]
    tfo: tfo.toml at line 2: `workspaces` gives app the workspace `../a`; use letters, digits, `-` and `_`
    tfo: tfo.toml at line 2: `workspaces` is set together with `instances`; keep one; `workspace = "{instance}"` gives each instance a workspace
    "#);
}

fn s3(prefix: &str) -> String {
    backend(
        "s3",
        &format!(
            "bucket = \"states\"\nkey = \"terraform.tfstate\"\nworkspace_key_prefix = \"{prefix}\""
        ),
    )
}

fn reads_key(key: &str) -> String {
    remote(&format!(
        "backend = \"s3\"\nconfig = {{ bucket = \"states\", key = \"{key}/terraform.tfstate\" }}"
    ))
}

#[test]
fn a_read_of_any_s3_workspace_is_an_edge_to_the_module_with_that_prefix() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.write("vpc/main.tf", s3("vpc"));
    repo.write("eks/main.tf", s3("vpc/eks") + &reads_key("vpc/live"));
    repo.write(
        "app/main.tf",
        s3("app") + &reads_key("vpc/eks/${terraform.workspace}"),
    );
    repo.write("guess/main.tf", s3("guess") + &reads_key("app/${var.env}"));
    repo.write(
        "outside/main.tf",
        s3("outside") + &reads_key("vpc/rds/live"),
    );
    for workspace in ["default", "live", "other"] {
        repo.sandbox.set("TF_WORKSPACE", workspace);
        let listed = repo.tfo("list").success();
        assert_eq!(
            listed.stdout,
            "outside\nvpc\neks\tafter vpc\napp\tafter eks\nguess\tafter app\n"
        );
        let warned = said(&listed);
        let doubts: Vec<_> = warned
            .lines()
            .filter(|line| line.contains("can't tell"))
            .collect();
        assert!(
            doubts.len() == 1 && doubts[0].contains("guess: "),
            "{warned}"
        );
    }

    repo.sandbox.unset("TF_WORKSPACE");
    repo.manifest("[[modules]]\nmatch = \"vpc\"\nworkspaces = [\"live\", \"test\"]");
    assert_eq!(repo.tfo("list eks").line(), "eks\tafter vpc@live");
}

fn cloud(workspaces: &str) -> String {
    format!(
        "terraform {{\n  cloud {{\n    organization = \"acme\"\n    workspaces {{ {workspaces} }}\n  }}\n}}\n"
    )
}

fn tfe_outputs(label: &str, workspace: &str) -> String {
    format!(
        "data \"tfe_outputs\" \"{label}\" {{\n  organization = \"acme\"\n  workspace = \"{workspace}\"\n}}\n"
    )
}

#[test]
fn cloud_blocks_share_a_state_only_when_their_tags_are_the_same() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    for (module, tags) in [
        ("a", r#"["x", "y"]"#),
        ("b", r#"["x"]"#),
        ("c", r#"{ app = "x" }"#),
        ("d", r#"{ team = "x" }"#),
    ] {
        repo.write(
            &format!("{module}/main.tf"),
            cloud(&format!("tags = {tags}")),
        );
    }
    assert_eq!(said(&repo.tfo("list").success()), "");
    repo.write("copy/main.tf", cloud(r#"tags = ["y", "x"]"#));
    assert!(said(&repo.tfo("list")).contains("a and copy have one state"));
}

#[test]
fn tfe_outputs_is_a_read_and_a_tagged_owner_is_guessed_by_its_name() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.write("net/main.tf", cloud(r#"name = "network""#));
    repo.write("chat/main.tf", cloud(r#"tags = ["aws", "acme"]"#));
    repo.write("chat-search/main.tf", cloud(r#"tags = ["aws"]"#));
    repo.write("database/main.tf", cloud(r#"tags = ["aws", "rds"]"#));
    repo.write("x-exact/main.tf", tfe_outputs("x", "network"));
    repo.write(
        "y-guess/main.tf",
        tfe_outputs("a", "chat-search-${var.env}") + &tfe_outputs("b", "rds-eu-prod"),
    );
    repo.write(
        "z-outside/main.tf",
        tfe_outputs("a", "acme-logs-prod") + &tfe_outputs("b", "chatter"),
    );
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    chat
    chat-search
    database
    net
    x-exact	after net
    y-guess	after chat-search, database
    z-outside
    --- stderr
    tfo: warning: y-guess: can't tell which module's state `tfe_outputs.a`, `tfe_outputs.b` read; give it `after` in tfo.toml
    ");
}

#[test]
fn what_only_hcp_terraform_knows_is_guessed_within_it() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("elsewhere", "");
    repo.write("named/main.tf", cloud(r#"name = "network""#));
    repo.write("search/main.tf", cloud(r#"tags = ["search"]"#));
    let optional =
        tfe_outputs("x", "search-prod").replace("{\n", "{\n  count = var.is_on ? 1 : 0\n");
    repo.write(
        "app/main.tf",
        cloud(r#"tags = ["app"]"#) + "variable \"is_on\" { default = false }\n" + &optional,
    );
    repo.write("unknown/main.tf", tfe_outputs("x", "${var.name}"));
    let listed = repo.tfo("list app unknown").success();
    assert_eq!(listed.stdout, "app\tafter search\nunknown\tafter named\n");
    assert_eq!(said(&listed).matches("can't tell").count(), 2);
}
