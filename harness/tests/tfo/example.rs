//! The example Terraform repository, and the example workflow's commands.

use hallpass_harness::{Endpoint, Identity, names};

use super::{Repo, summary};
use crate::support::{Ran, Run, repository, snapshot, tool};

fn estate() -> Option<Repo> {
    let repo = Repo::bare()?;
    let example = repository().join("terraform");
    repo.line("cp -R")
        .args([example.join("estate/."), example.join(".gitignore")])
        .arg(".")
        .run()
        .success();
    Some(repo)
}

#[test]
fn the_estate_goes_up_from_nothing_and_comes_down() {
    let Some(repo) = estate() else { return };
    snapshot!(summary(&repo.tfo("plan --jobs 4")), @r"
    exit: 0
    MODULE                  RESULT    ADD  CHANGE  DESTROY  WORKSPACE    TIME
    1-org                   changes     2       0        0  default      [DURATION]
    2-networks/development  waits       -       -        -  default      [DURATION]
    2-networks/production   waits       -       -        -  default      [DURATION]
    3-clusters@development  waits       -       -        -  development  [DURATION]
    3-clusters@production   waits       -       -        -  production   [DURATION]
    4-warehouse             waits       -       -        -  default      [DURATION]

    2-networks/development: it reads projects, ranges of 1-org, which may change; plan it again after that is applied
    2-networks/production: it reads projects, ranges of 1-org, which may change; plan it again after that is applied
    3-clusters@development: it reads subnet of 2-networks/development, which may change; plan it again after that is applied
    3-clusters@production: it reads subnet of 2-networks/production, which may change; plan it again after that is applied
    4-warehouse: it reads name of 3-clusters@production, which may change; plan it again after that is applied
    ");
    let applied = repo.tfo("apply --auto-approve --jobs 2").success();
    assert!(!applied.stderr.contains("warning"), "{applied}");
    assert_eq!(
        repo.tfo("output --json").json()["3-clusters@production"]["name"]["value"],
        "production-cluster"
    );
    for call in repo
        .h
        .calls_to(Endpoint::Storage)
        .into_iter()
        .filter(|call| {
            call.target
                .as_ref()
                .is_some_and(|object| object.contains("4-warehouse/"))
        })
    {
        assert_eq!(call.caller.unwrap(), names::TERRAFORM_DATA);
    }
    assert_eq!(repo.bucket_callers().len(), 2);

    let destroyed = repo.tfo("destroy --auto-approve --jobs 2").success();
    assert_eq!(destroyed.stdout.matches("Destruction complete").count(), 7);
    assert!(
        repo.sandbox
            .files(&repo.base)
            .iter()
            .all(|file| !String::from_utf8_lossy(&std::fs::read(file).unwrap()).contains("ya29"))
    );
}

#[test]
fn the_manual_shows_the_estates_graph() {
    let Some(repo) = estate() else { return };
    let manual = crate::support::manual::page("concepts/module-order.md");
    let graph = repo.tfo("graph").line();
    assert!(
        manual.contains(&format!("```mermaid\n{graph}\n```")),
        "{graph}"
    );
}

#[test]
fn the_workflow_applies_main_comments_on_a_pull_request_and_finds_drift() {
    let Some(mut repo) = tool("git").and_then(|_| estate()) else {
        return;
    };
    let workflow =
        std::fs::read_to_string(repository().join("terraform/.github/workflows/terraform.yml"))
            .unwrap();
    let step = |repo: &Repo, name: &str| -> Ran {
        let (_, rest) = workflow.split_once(&format!("- name: {name}")).unwrap();
        let script = rest
            .lines()
            .find_map(|line| line.trim().strip_prefix("run: "))
            .unwrap();
        repo.line("bash -ec").arg(script).run()
    };
    let (temporary, step_summary) = (repo.sandbox.path("tmp"), repo.sandbox.write("summary", ""));
    repo.sandbox
        .switch_to(&repo.h, Identity::GithubMain)
        .set("RUNNER_TEMP", temporary)
        .set("GITHUB_STEP_SUMMARY", step_summary);
    repo.commit();
    step(&repo, "Apply").success();
    assert!(
        repo.sandbox
            .read("summary")
            .contains("| `4-warehouse` | ok | 1 |")
    );
    step(&repo, "Look for drift").success();

    // The base moves on after the branch has left it, and a job starts from a new checkout.
    repo.git("switch -c work");
    repo.write("3-clusters/envs/development.tfvars", "nodes = 2\n");
    repo.commit();
    repo.git("switch main");
    repo.edit("4-warehouse/main.tf", "resource", "# A note.\nresource");
    repo.commit();
    for args in [
        "update-ref refs/remotes/origin/main main",
        "switch work",
        "clean -xdf",
    ] {
        repo.git(args);
    }
    repo.sandbox.script(
        "gh",
        r#"echo "$1 $2 $3 $4" >"$HOME/comment"; cat "$7" >>"$HOME/comment""#,
    );
    repo.sandbox
        .set("GITHUB_BASE_REF", "main")
        .set("GITHUB_REF_NAME", "7/merge")
        .set("TFO_SERVICE_ACCOUNT", "")
        .write("summary", "");
    step(&repo, "Plan what has changed").success();
    step(&repo, "Comment").success();
    let comment = repo.sandbox.read("comment");
    let (call, report) = comment.split_once('\n').unwrap();
    assert_eq!(
        (call, report.trim()),
        (
            "pr comment 7 --edit-last",
            repo.sandbox.read("summary").trim()
        )
    );
    let rows: Vec<_> = report
        .lines()
        .filter(|line| line.starts_with("| `"))
        .collect();
    snapshot!(rows.join("\n"), @"| `3-clusters@development` | changes | 0 | 1 | 0 | `development` | [DURATION] |  |");

    // Somebody applies one stage by hand, from other code.
    repo.edit("environments.yaml", "10.2", "10.3");
    repo.tfo("apply --auto-approve 1-org").success();
    repo.git("checkout .");
    assert_eq!(step(&repo, "Look for drift").code, Some(2));
}
