//! Order, failure, parallel runs and reports.

use serde_json::Value;

use super::{RESOURCE, Repo, reads, running, summary};
use crate::support::snapshot;

#[test]
fn a_reader_runs_after_what_it_reads_and_destroy_reverses_that() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/a", &(reads("p/z") + "resource \"terraform_data\" \"it\" {\n  input = data.terraform_remote_state.p_z.outputs.name\n}"));
    repo.module(
        "p/z",
        &(RESOURCE.to_owned() + "output \"name\" {\n  value = \"z\"\n}"),
    );
    repo.spy("");
    snapshot!(summary(&repo.tfo("apply --auto-approve --jobs 2")), @r"
    exit: 0
    MODULE  RESULT   ADD  CHANGE  DESTROY  TIME
    p/z     ok         1       0        0  [DURATION]
    p/a     ok         1       0        0  [DURATION]
    ");
    assert_eq!(repo.calls(), ["init z", "apply z", "init a", "apply a"]);
    assert_eq!(repo.tfo("plan --detailed-exitcode").code, Some(0));
    assert_eq!(repo.tfo("output p z -- -json").json()["name"]["value"], "z");
    assert_eq!(
        repo.tfo("run p z -- state list").line(),
        "terraform_data.it"
    );

    repo.calls();
    snapshot!(summary(&repo.tfo("destroy --auto-approve --jobs 2")), @r"
    exit: 0
    MODULE  RESULT   ADD  CHANGE  DESTROY  TIME
    p/a     ok         0       0        1  [DURATION]
    p/z     ok         0       0        1  [DURATION]
    ");
    assert_eq!(repo.calls(), ["destroy a", "destroy z"]);
    assert_eq!(repo.resources("p/z"), [""; 0]);
    assert_eq!(
        [
            repo.tfo("plan p z --detailed-exitcode").code,
            repo.tfo("plan p z").code
        ],
        [Some(2), Some(0)]
    );
}

#[test]
fn saved_plans_are_one_runs_and_destroying_ones_go_in_reverse() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/a", RESOURCE);
    repo.module("p/b", &(reads("p/a") + RESOURCE));
    repo.spy("");
    repo.tfo("apply --auto-approve").success();
    let applied = |plan: &str| {
        repo.tfo(&format!("plan --out-dir plans {plan}")).success();
        repo.calls();
        repo.tfo("apply --plan-dir plans --auto-approve").success();
        repo.calls()
    };
    assert_eq!(applied("-- --destroy"), ["apply b", "apply a"]);
    assert_eq!(applied("p a"), ["apply a"]);
}

#[test]
fn a_failure_skips_only_its_dependents() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/broken", "output \"x\" {\n  value = var.missing\n}");
    repo.module("p/child", &reads("p/broken"));
    repo.module("p/grandchild", &reads("p/child"));
    repo.module("p/other", RESOURCE);
    snapshot!(summary(&repo.tfo("plan --detailed-exitcode --report report.md")), @r"
    exit: 1
    MODULE        RESULT    ADD  CHANGE  DESTROY  TIME
    p/broken      failed      -       -        -  [DURATION]
    p/child       skipped     -       -        -  -
    p/grandchild  skipped     -       -        -  -
    p/other       changes     1       0        0  [DURATION]

    p/broken: Reference to undeclared input variable
    p/child: it runs after p/broken
    p/grandchild: it runs after p/broken
    ");
    snapshot!(repo.read("../report.md"), @r#"
    | Module | Result | Add | Change | Destroy | Time | Note |
    |---|---|--:|--:|--:|--:|---|
    | `p/broken` | failed | - | - | - | [DURATION] | `Reference to undeclared input variable` |
    | `p/child` | skipped | - | - | - | - | `it runs after p/broken` |
    | `p/grandchild` | skipped | - | - | - | - | `it runs after p/broken` |
    | `p/other` | changes | 1 | 0 | 0 | [DURATION] |  |

    ### Plans

    <details><summary><code>p/other</code>: changes</summary>

    ```diff
      # terraform_data.it will be created
    +   resource "terraform_data" "it" {
    +       id = (known after apply)
        }

    Plan: 1 to add, 0 to change, 0 to destroy.
    ```

    </details>
    "#);

    repo.tfo("plan --fail-fast --report report.json");
    let report: Value = serde_json::from_str(&repo.read("../report.json")).unwrap();
    let results: Vec<_> = report["modules"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["result"].as_str().unwrap())
        .collect();
    assert_eq!(results, ["failed", "skipped", "skipped", "skipped"]);
    assert_eq!(report["exit_status"], 1);
}

#[test]
fn parallel_modules_overlap_with_readable_output() {
    let Some(repo) = Repo::new() else { return };
    // Each waits for the other, so this ends only if both run at once.
    for (own, other) in [("a", "b"), ("b", "a")] {
        let meet = format!(
            r#"touch "$HOME/{own}"; for _ in $(seq 1200); do [ -e "$HOME/{other}" ] && exit; sleep 0.1; done; false"#
        );
        repo.module(&format!("p/{own}"), &running(own, "", &meet));
    }

    let plan = repo.tfo("plan --jobs 2").success().stdout;
    let landmarks: Vec<_> = plan
        .lines()
        .filter(|line| line.contains("will be created") || line.starts_with("Plan:"))
        .map(|line| line.starts_with("Plan:"))
        .collect();
    assert_eq!(landmarks, [false, true, false, true]);

    let apply = repo.tfo("apply --auto-approve --jobs 2").success().stdout;
    let (output, _) = apply.split_once("\nMODULE  ").unwrap();
    assert!(
        output
            .lines()
            .all(|line| line.starts_with("[p/a] ") || line.starts_with("[p/b] ")),
        "{output}"
    );
    assert!(
        output.contains("[p/b] terraform_data.b: Creation complete"),
        "{output}"
    );
}

#[test]
fn init_runs_when_it_is_needed_and_only_then() {
    let Some(mut repo) = Repo::new() else { return };
    repo.write("p/bare/main.tf", RESOURCE);
    repo.module("p/remote", RESOURCE);
    repo.spy("");
    let inits = |args| {
        repo.tfo(args).success();
        repo.calls()
            .into_iter()
            .filter(|call| call.starts_with("init"))
            .collect::<Vec<_>>()
    };
    assert_eq!(inits("plan"), ["init remote"]);
    repo.write(
        "p/remote/more.tf",
        "resource \"terraform_data\" \"more\" {}",
    );
    assert_eq!(inits("plan"), [""; 0]);

    repo.write("p/modules/child/main.tf", "");
    repo.write(
        "p/remote/more.tf",
        "module \"child\" {\n  source = \"../modules/child\"\n}",
    );
    assert_eq!(inits("plan"), ["init remote"]);
    std::fs::remove_dir_all(repo.path("p/remote/.terraform/modules")).unwrap();
    assert_eq!(inits("plan"), ["init remote"]);
    assert_eq!(inits("init --jobs 1"), ["init bare", "init remote"]);

    repo.write(
        "p/remote/main.tf",
        repo.read("p/remote/main.tf").replace("p/remote", "p/moved"),
    );
    assert!(
        repo.tfo("plan")
            .stderr
            .contains("run `tfo init p remote -- -reconfigure`")
    );
    repo.calls();
    assert_eq!(inits("init p remote -- -reconfigure"), ["init remote"]);
    assert_eq!(inits("plan"), [""; 0]);
}
