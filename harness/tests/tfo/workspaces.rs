//! Workspaces: a list of them in `tfo.toml`, and reads of one that isn't selected.

use super::{BUCKET, Repo, holding, remote};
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
