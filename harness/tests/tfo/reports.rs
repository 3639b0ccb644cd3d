//! Counts, the two reports, and `output --json`.

use serde_json::{Value, json};

use super::{RESOURCE, Repo, gives, holding, output, reads, summary};
use crate::support::{Run, snapshot};

fn report(repo: &Repo, args: &str) -> Value {
    repo.tfo(&args.replacen(' ', " --report r.json ", 1))
        .success();
    serde_json::from_str::<Value>(&repo.read("r.json")).unwrap()["modules"].take()
}

/// Each module's counts and resources.
fn counts(modules: &Value) -> String {
    let line = |row: &Value| {
        let counts = [
            "add", "change", "destroy", "replace", "import", "move", "forget",
        ]
        .map(|name| row[name].to_string());
        format!(
            "{} {} {}\n",
            row["module"].as_str().unwrap(),
            counts.join(" "),
            row["resources"]
        )
    };
    modules.as_array().unwrap().iter().map(line).collect()
}

#[test]
fn every_kind_of_change_is_counted_in_text_in_json_and_from_a_saved_plan() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    for module in ["destroy", "move", "replace", "move-and-change"] {
        repo.module(module, RESOURCE);
    }
    repo.apply();
    let moved = "moved {\n  from = terraform_data.it\n  to = terraform_data.b\n}\n";
    repo.module("destroy", "");
    repo.module(
        "move",
        &format!("{moved}resource \"terraform_data\" \"b\" {{}}"),
    );
    repo.module(
        "move-and-change",
        &format!("{moved}resource \"terraform_data\" \"b\" {{ input = 1 }}"),
    );
    repo.module(
        "replace",
        "resource \"terraform_data\" \"it\" { triggers_replace = 1 }",
    );
    repo.module(
        "import",
        &format!("{RESOURCE}import {{\n  to = terraform_data.it\n  id = \"k\"\n}}"),
    );
    repo.module("output", &output("o", "1"));
    let planned = counts(&report(&repo, "plan --jobs 2 --out-dir plans"));
    snapshot!(planned, @r#"
    destroy 0 0 1 0 0 0 0 [{"action":"delete","address":"terraform_data.it"}]
    import 0 0 0 0 1 0 0 [{"action":"import","address":"terraform_data.it"}]
    move 0 0 0 0 0 1 0 [{"action":"move","address":"terraform_data.b"}]
    move-and-change 0 1 0 0 0 1 0 [{"action":"update","address":"terraform_data.b"},{"action":"move","address":"terraform_data.b"}]
    output 0 0 0 0 0 0 0 []
    replace 1 0 1 1 0 0 0 [{"action":"replace","address":"terraform_data.it"}]
    "#);
    assert_eq!(counts(&report(&repo, "plan --jobs 2 -- -json")), planned);
    snapshot!(summary(&repo.tfo("plan import replace")), @r"
    exit: 0
    MODULE   RESULT    ADD  CHANGE  DESTROY  REPLACE  IMPORT  TIME
    import   changes     0       0        0        0       1  [DURATION]
    replace  changes     1       0        1        1       0  [DURATION]
    ");
    for module in ["import", "move-and-change", "replace"] {
        std::fs::remove_file(repo.path(&format!("plans/{module}/tfo-plan.json"))).unwrap();
    }
    assert_eq!(
        counts(&report(
            &repo,
            "apply --jobs 2 --auto-approve --plan-dir plans"
        )),
        planned
    );
}

#[test]
fn a_forgotten_resource_is_counted_and_what_isnt_known_is_never_zero() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", RESOURCE);
    repo.apply();
    // Terraform 1.6 has no `removed`.
    if !repo
        .line("terraform version")
        .run()
        .line()
        .contains("v1.6.")
    {
        repo.module(
            "a",
            "removed {\n  from = terraform_data.it\n  lifecycle {\n    destroy = false\n  }\n}",
        );
        for args in ["plan a", "plan -- -json"] {
            assert_eq!(
                counts(&report(&repo, args)),
                "a 0 0 0 0 0 0 1 [{\"action\":\"forget\",\"address\":\"terraform_data.it\"}]\n"
            );
        }
    }
    repo.spy(r#"[ "$1" != plan ] || { echo words that we have never seen; exit 2; }"#);
    assert_eq!(
        counts(&report(&repo, "plan a")),
        "a null null null null null null null null\n"
    );
}

#[test]
fn no_sensitive_value_reaches_a_report_and_names_stay_text() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let vault = "variable \"password\" {\n  sensitive = true\n}\noutput \"key\" {\n  value = { text = \"key-${var.password}\", pin = 90417 }\n  sensitive = true\n}\n";
    repo.module(
        "vault",
        &(vault.to_owned() + &holding("jsonencode({ password = var.password })")),
    );
    // Terraform's `sensitive` mark is lost when a value is read from another module's state.
    let key = "data.terraform_remote_state.vault.outputs.key";
    let app = format!(
        "resource \"terraform_data\" \"keyed\" {{\n  for_each = toset([{key}.text])\n  input = {key}.pin\n}}\n"
    );
    let hostile = r#"resource "terraform_data" "odd" {
  for_each = toset(["`|<img src=x> @all [a](b)"])
  input    = "```\n</details>\n# heading\n````"
}"#;
    repo.module("app", &format!("{}{app}{hostile}", reads("vault")));
    repo.write(
        "vault/terraform.tfvars",
        "password = \"old \\\"hunter2\\\"\"",
    );
    repo.apply();
    repo.write("vault/terraform.tfvars", "password = \"new-hunter3\"");
    repo.module("app", &reads("vault"));

    let on_screen = repo.tfo("plan --report r.md").success().stdout;
    assert!(
        on_screen.contains("hunter2") && on_screen.contains("90417"),
        "Terraform shows them: {on_screen}"
    );
    let (markdown, json) = (
        repo.read("r.md"),
        report(&repo, "plan --jobs 2").to_string(),
    );
    for text in [&markdown, &json] {
        assert!(
            !text.contains("hunter")
                && !text.contains("90417")
                && text.contains("terraform_data.keyed"),
            "{text}"
        );
    }
    let (above, folded) = markdown.split_once("### Plans").unwrap();
    snapshot!(above.split_once("###").unwrap().1.trim(), @r#"
    Destroys and replacements

    - destroy `terraform_data.keyed["[redacted]"]` in `app`
    - destroy `terraform_data.odd["'|<img src=x> @all [a](b)"]` in `app`
    "#);
    let (_, fenced) = folded.split_once("\n`````diff\n").unwrap();
    assert!(
        fenced
            .split_once("\n`````\n")
            .unwrap()
            .0
            .contains("</details>")
    );
}

#[test]
fn ten_thousand_changes_fit_in_a_comment_that_keeps_the_destroys() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let many = |name: &str, count: u32| {
        format!("resource \"terraform_data\" \"{name}\" {{\n  count = {count}\n}}\n")
    };
    // Terraform's time grows with the square of a module's size.
    (0..20).for_each(|n| repo.write(&format!("m{n:02}/main.tf"), many("new", 499)));
    repo.write("old/main.tf", many("old", 20));
    repo.tfo("apply --auto-approve old").success();
    repo.write("old/main.tf", "");
    repo.tfo("plan --jobs 2 --report r.md").success();
    let markdown = repo.read("r.md");
    assert!(
        (50_000..65_536).contains(&markdown.len()),
        "{}",
        markdown.len()
    );
    assert!(
        (0..20)
            .all(|n| markdown.contains(&format!("- destroy `terraform_data.old[{n}]` in `old`")))
    );
    assert_eq!(markdown.matches("| changes | 499 |").count(), 20);
    assert_eq!(
        markdown
            .matches("more lines. The job's log has them.")
            .count(),
        20 + usize::from(!markdown.contains("Plan: 0 to add"))
    );
    assert_eq!(
        markdown.matches("<details>").count(),
        markdown.matches("</details>").count()
    );
}

#[test]
fn outputs_are_one_object_keyed_by_module() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", &gives("v1"));
    repo.module("b", "");
    repo.apply();
    let expected =
        json!({"a": {"id": {"sensitive": false, "type": "string", "value": "v1"}}, "b": {}});
    assert_eq!(repo.tfo("output --json --jobs 2").json(), expected);
    repo.write("c/main.tf", super::backend("gcs", ""));
    let partly = repo.tfo("output --json");
    assert_eq!(
        (
            partly.code,
            serde_json::from_str::<Value>(&partly.stdout).unwrap()
        ),
        (Some(1), expected)
    );
}

#[test]
fn a_rotated_secret_is_masked_as_it_was_and_as_it_will_be() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module(
        "vault",
        "output \"key\" {\n  value = { tenant-4471 = \"old-hunter2\" }\n  sensitive = true\n}",
    );
    repo.module(
        "app",
        &(reads("vault")
            + &holding(
                "{ for k, v in data.terraform_remote_state.vault.outputs.key : k => \"db_${v}\" }",
            )),
    );
    repo.apply();
    repo.edit("vault/main.tf", "old-hunter2", "hunter3");
    repo.tfo("apply --auto-approve vault").success();
    assert!(
        repo.tfo("plan --report r.md")
            .success()
            .stdout
            .contains("db_old-hunter2")
    );
    let markdown = repo.read("r.md");
    assert!(
        markdown.contains("updated in-place")
            && !markdown.contains("hunter")
            && !markdown.contains("4471"),
        "{markdown}"
    );
}

#[test]
fn a_value_from_another_state_is_shown_only_if_it_is_seen_to_be_public() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let from =
        |module: &str, name: &str| format!("data.terraform_remote_state.{module}.outputs.{name}");
    let secret = "output \"key\" {\n  value = \"hunter-22\"\n  sensitive = true\n}\n";
    let echo = "variable \"pin\" {\n  default = \"hunter-33\"\n  sensitive = true\n}\n".to_owned()
        + &holding("var.pin")
        + &output("echo", "terraform_data.it.output");
    repo.module("seed", &(echo + secret + &output("host", "\"db.example\"")));
    let passed = output("db", &format!("{{ key = sha1({}) }}", from("seed", "key")));
    repo.module(
        "mid",
        &(reads("seed") + &passed + &output("region", "\"far-north\"")),
    );
    repo.apply();
    let inputs = [
        from("mid", "db"),
        from("mid", "region"),
        from("seed", "host"),
        from("seed", "echo"),
        format!("base64encode({})", from("seed", "key")),
    ];
    let input = holding(&format!("[{}]", inputs.join(", ")));
    repo.module("app", &(reads("seed") + &reads("mid") + &input));
    let digest = repo.tfo("output mid -- -json db").json()["key"].take();
    let shown = |args: &str| {
        repo.tfo(&format!("plan --report r.md {args}")).success();
        let markdown = repo.read("r.md");
        let values = [
            "hunter",
            "aHVudGVy",
            digest.as_str().unwrap(),
            "db.example",
            "far-north",
        ];
        let shown = values.into_iter().filter(|value| markdown.contains(value));
        shown.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(shown(""), "db.example far-north");
    // The state of `mid` doesn't say which of its outputs came from the secret that it read.
    assert_eq!(shown("app"), "db.example");
    repo.manifest("exclude = [\"seed\"]");
    assert_eq!(shown(""), "db.example far-north");
}

#[test]
fn the_diff_is_this_runs_plan_and_a_failing_check_is_a_warning() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    let check = "check \"size\" {\n  assert {\n    condition = terraform.workspace == \"\"\n    error_message = \"Too small.\"\n  }\n}\n";
    repo.module("app", &holding("\"small\""));
    repo.module("checked", check);
    repo.tfo("apply --auto-approve --report r.md").success();
    assert!(repo.read("r.md").contains("- `checked: check.size failed`"));

    repo.sandbox.set("TF_CLI_ARGS_plan", "-out=tfplan");
    repo.edit("app/main.tf", "small", "large");
    repo.tfo("run app -- plan").success();
    repo.module("app", "");
    repo.tfo("plan --report r.md").success();
    let markdown = repo.read("r.md");
    assert!(
        markdown.contains("will be destroyed") && !markdown.contains("large"),
        "{markdown}"
    );
    assert!(
        markdown.contains("- `checked: check.size failed: Too small.`"),
        "{markdown}"
    );
    assert_eq!(markdown.matches("<details>").count(), 1);
}

#[test]
fn a_secret_is_masked_when_it_is_echoed_decoded_or_cut_out_of_a_longer_one() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let secret = |name: &str, value: &str| output(name, &format!("{value}\n  sensitive = true"));
    let seed = [
        holding("sensitive(\"hunter-echoed\")"),
        output("echo", "terraform_data.it.output"),
        output("region", "\"far-north\""),
        secret("key", "base64encode(\"hunter-encoded\")"),
        secret("url", "\"pg://admin:hunter-inner@db.example\""),
    ];
    repo.module("seed", &seed.concat());
    repo.apply();
    let input = "[S.echo, S.region, base64decode(S.key), regex(\":([^:]*)@\", S.url)]"
        .replace("S.", "data.terraform_remote_state.seed.outputs.");
    repo.module("app", &(reads("seed") + &holding(&input)));
    let ran = repo.tfo("plan --report r.md").success();
    assert!(ran.stdout.contains("hunter-inner"), "{ran}");
    let markdown = repo.read("r.md");
    assert!(
        markdown.contains("far-north") && !markdown.contains("hunter"),
        "{markdown}"
    );
}
