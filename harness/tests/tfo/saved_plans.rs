//! A saved plan is applied only to the module, state, code and options that it was made for.

use serde_json::Value;

use super::{RESOURCE, Repo, backend, gives, results, running, said, summary, uses};
use crate::support::{Run, snapshot};

const APPLY: &str = "apply --auto-approve --plan-dir plans";
const KEYED: &str = "variable \"keys\" { default = [\"a\"] }\nresource \"terraform_data\" \"it\" {\n  for_each = toset(var.keys)\n}\n";

#[track_caller]
fn assert_refused(repo: &Repo, args: &str, reason: &str) {
    let error = repo.tfo(args).error();
    assert!(error.contains(reason), "{error}");
}

fn copy(repo: &Repo, from: &str, to: &str) {
    repo.write(to, std::fs::read(repo.path(from)).unwrap());
}

#[test]
fn one_instances_plan_is_never_applied_as_anothers() {
    let manifest = "[[modules]]\nmatch = \"app\"\ninstances = \"app/*.tfvars\"\nbackend_config = { prefix = \"{instance}\" }";
    let Some(repo) = Repo::with_manifest(manifest) else {
        return;
    };
    repo.module("app", KEYED);
    for name in ["dev", "prod"] {
        repo.write(
            &format!("app/{name}.tfvars"),
            format!("keys = [\"{name}\"]"),
        );
    }
    for args in ["plan -- -out=tfplan", "run -- plan -out tfplan"] {
        assert_refused(&repo, args, "app@dev and app@prod would both write");
    }
    repo.tfo("plan app@prod -- -out=tfplan").success();
    for args in [
        "run app@dev -- apply tfplan",
        "apply --auto-approve -- tfplan",
    ] {
        assert_refused(&repo, args, "was made for the state gs://state/prod/");
    }
    assert_eq!(repo.resources("prod"), [""; 0]);
    repo.tfo("run app@prod -- apply tfplan").success();
    assert_eq!(repo.resources("prod"), ["it"]);
    assert_eq!(
        results(&repo, "run app@prod -- apply tfplan"),
        "exit: 1, app@prod stale"
    );
}

#[test]
fn a_plan_for_another_workspace_or_module_is_refused_even_with_local_states() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    for name in ["a", "b"] {
        repo.write(&format!("{name}/main.tf"), backend("local", "") + KEYED);
        repo.write(
            &format!("{name}/terraform.tfvars"),
            format!("keys = [\"{name}\"]"),
        );
    }
    repo.tfo("run -- workspace new staging").success();
    repo.tfo("plan --out-dir plans").success();
    repo.sandbox.set("TF_WORKSPACE", "prod");
    assert_refused(&repo, APPLY, "terraform.tfstate.d/staging");
    repo.sandbox.unset("TF_WORKSPACE");

    copy(&repo, "plans/a/plan.tfplan", "plans/b/plan.tfplan");
    assert_refused(&repo, APPLY, "is not the plan that was saved there");
    copy(&repo, "plans/a/tfo-plan.json", "plans/b/tfo-plan.json");
    assert_refused(&repo, APPLY, "was made for a, not b");
}

#[test]
fn an_option_that_a_saved_plan_would_ignore_is_refused() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", RESOURCE);
    repo.apply();
    repo.module("a", &RESOURCE.replace("it", "new"));
    repo.tfo("plan --out-dir plans").success();
    repo.tfo("plan -- -out=tfplan").success();
    let target = "-target=terraform_data.new";
    for option in [
        target,
        "-replace=terraform_data.it",
        "-destroy",
        "-refresh-only",
    ] {
        assert_refused(&repo, &format!("{APPLY} -- {option}"), "can't take effect");
        assert_refused(
            &repo,
            &format!("run -- apply {option} tfplan"),
            "can't take effect",
        );
    }
    assert_refused(&repo, &format!("{APPLY} -- tfplan"), "can't take effect");
    assert_refused(&repo, "plan --out-dir plans -- -out=x", "can't take effect");
    repo.sandbox.set("TF_CLI_ARGS", target);
    assert_refused(&repo, APPLY, "can't take effect");

    // Given to both commands, it asks for what the plan does.
    repo.tfo("plan --out-dir plans").success();
    repo.tfo(APPLY).success();
    assert_eq!(repo.resources("a"), ["it", "new"]);
}

#[test]
fn variables_that_a_saved_plan_wasnt_made_with_arent_silently_ignored() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    // Without a type, Terraform takes the value of a `-var` as text.
    let typed = "{\n  type = list(string)\n  default = [\"a\"]\n}";
    repo.module("a", &KEYED.replace("{ default = [\"a\"] }", typed));
    repo.write("a/other.vars", "keys = [\"b\"]");
    repo.tfo("plan --out-dir plans").success();
    for option in ["-var-file=other.vars", "-var 'keys=[]'"] {
        let args = format!("{APPLY} -- {option}");
        assert_eq!(results(&repo, &args), "exit: 1, a stale");
    }
    repo.tfo("plan --out-dir plans -- -var-file=other.vars")
        .success();
    // Terraform before 1.10 takes no variables beside a plan, so this may fail, but not in `tfo`.
    let repeated = repo.tfo(&format!("{APPLY} -- -var-file=other.vars"));
    assert_eq!(said(&repeated), "tfo: apply takes a");
}

#[test]
fn a_plan_file_cant_destroy_a_protected_module() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("db", RESOURCE);
    repo.apply();
    repo.tfo("plan -- -destroy -out=tfplan").success();
    repo.manifest("protect = true");
    assert_refused(&repo, "run -- apply tfplan", "`protect` is set for db");
}

#[test]
fn a_change_that_was_taken_back_after_the_plan_makes_it_stale() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let reads_file = KEYED.replace("var.keys", "jsondecode(file(\"keys.json\"))");
    let calls = "module \"m\" {\n  source = \"../modules/m\"\n}";
    for (name, code) in [
        ("code", RESOURCE),
        ("default", KEYED),
        ("tfvars", KEYED),
        ("config", KEYED),
        ("data", &reads_file),
        ("child", calls),
    ] {
        repo.module(name, code);
    }
    repo.write("modules/m/main.tf", RESOURCE);
    repo.write("tfvars/terraform.tfvars", "keys = [\"a\"]");
    repo.write("data/keys.json", "[\"a\"]");
    repo.manifest("[[modules]]\nmatch = \"config\"\nvariables = { keys = [\"a\"] }");
    repo.apply();
    let edits = [
        ("code/main.tf", "\"it\"", "\"other\""),
        ("modules/m/main.tf", "\"it\"", "\"other\""),
        ("default/main.tf", "[\"a\"]", "[]"),
        ("tfvars/terraform.tfvars", "[\"a\"]", "[]"),
        ("tfo.toml", "[\"a\"]", "[]"),
        ("data/keys.json", "[\"a\"]", "[]"),
    ];
    (edits.iter()).for_each(|(file, old, new)| repo.edit(file, old, new));
    repo.tfo("plan --out-dir plans").success();
    repo.tfo("plan default -- -out=tfplan").success();
    (edits.iter()).for_each(|(file, old, new)| repo.edit(file, new, old));
    assert_eq!(
        results(&repo, APPLY),
        "exit: 1, child stale, code stale, config stale, data stale, default stale, tfvars stale"
    );
    assert_eq!(
        results(&repo, "run default -- apply tfplan"),
        "exit: 1, default stale"
    );
}

#[test]
fn an_edit_that_changes_no_plan_leaves_it_good_with_the_variables_that_it_had() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    let variables = ["typed", "inherited", "secret", "named"];
    let declared = variables.map(|name| format!("variable \"{name}\" {{ default = 0 }}\n"));
    let input = format!("[var.{}]", variables.join(", var."));
    repo.module("a", &(declared.concat() + &super::holding(&input)));
    repo.write("a/secret.auto.tfvars", "secret = 3");
    repo.write("a/named.vars", "named = 4");
    repo.sandbox.set("TF_VAR_inherited", "2");
    repo.tfo("plan --out-dir plans -- -var typed=1 -var-file=named.vars")
        .success();

    repo.sandbox.unset("TF_VAR_inherited");
    std::fs::remove_file(repo.path("a/secret.auto.tfvars")).unwrap();
    repo.write("a/comment.tf", "# a comment");
    snapshot!(said(&repo.tfo(APPLY).success()), @r"
    tfo: apply takes a
    tfo: comment.tf has changed since its plan; planning again
    tfo: the new plan does nothing that the saved one didn't
    ");
    assert_eq!(repo.resources("a"), ["it"]);
}

#[test]
fn a_plan_folder_is_applied_again_after_a_failure() {
    let Some(repo) = Repo::with_manifest("depends_on = { b = [\"a\"], c = [\"b\"] }") else {
        return;
    };
    let gate = "resource \"terraform_data\" \"late\" {\n  lifecycle {\n    precondition {\n      condition = fileexists(\"${terraform_data.it.id == \"\" ? \"\" : \"..\"}/go\")\n      error_message = \"Not yet.\"\n    }\n  }\n}\n";
    repo.module("a", &running("once", "", r#"echo run >>"$HOME/runs""#));
    repo.module("b", &(RESOURCE.to_owned() + gate));
    repo.module("c", RESOURCE);
    repo.tfo("plan --out-dir plans").success();
    repo.line("cp -r plans artifact").run().success();
    assert_eq!(results(&repo, APPLY), "exit: 1, a ok, b failed, c skipped");

    repo.write("go", "");
    snapshot!(summary(&repo.tfo(APPLY)), @r"
    exit: 0
    MODULE  RESULT   ADD  CHANGE  DESTROY  TIME
    a       ok         -       -        -  [DURATION]
    b       ok         1       0        0  [DURATION]
    c       ok         1       0        0  [DURATION]

    a: already applied
    ");
    // A CI job that is run again downloads the plans as they first were.
    let again = repo
        .tfo("apply --auto-approve --plan-dir artifact")
        .success();
    assert_eq!(again.stdout.matches(": already applied").count(), 3);
    assert_eq!(repo.sandbox.read("runs"), "run\n");
}

#[test]
fn an_empty_run_applies_and_a_module_that_has_moved_is_named() {
    let Some(repo) = crate::support::tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    repo.module("a", RESOURCE);
    repo.module("b", RESOURCE);
    repo.commit();
    repo.tfo("plan --changed=HEAD --out-dir plans").success();
    repo.tfo(APPLY).success();

    repo.tfo("plan --out-dir plans").success();
    repo.line("mv b c").run().success();
    assert!(said(&repo.tfo(APPLY).success()).contains("the plan of b is not applied"));
    repo.tfo("plan a --out-dir plans").success();
    assert!(!repo.path("plans/b/plan.tfplan").exists());
}

#[test]
fn plans_with_the_notes_of_earlier_releases_still_apply_and_are_checked() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", &gives("v1"));
    repo.tfo("apply --auto-approve").success();
    repo.module("app", &uses("net"));
    repo.module("web", RESOURCE);
    repo.tfo("plan --out-dir plans").success();
    // 0.1.1 wrote only these fields, and 0.1.0 wrote no notes.
    for name in ["net", "app"] {
        let file = format!("plans/{name}/tfo-plan.json");
        let mut notes: serde_json::Map<_, _> = serde_json::from_str(&repo.read(&file)).unwrap();
        let released = ["version", "options", "changes", "after", "code", "used"];
        notes.retain(|key: &String, _| released.contains(&key.as_str()));
        repo.write(&file, Value::from(notes).to_string());
    }
    std::fs::remove_file(repo.path("plans/web/tfo-plan.json")).unwrap();

    repo.sandbox.set("TF_WORKSPACE", "other");
    assert_refused(&repo, APPLY, "was made for the state");
    repo.sandbox.unset("TF_WORKSPACE");
    let ran = repo.tfo(APPLY).success();
    assert!(!ran.stderr.contains("planning again"), "{ran}");
    assert_eq!([repo.resources("app"), repo.resources("web")], [["it"]; 2]);
}

#[test]
fn a_file_that_came_or_went_after_the_plan_makes_it_stale() {
    let Some(repo) = crate::support::tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    let keyed_by = |keys: &str| KEYED.replace("var.keys", keys);
    repo.module("flag", &keyed_by("fileexists(\"on\") ? [\"a\"] : []"));
    repo.module("set", &keyed_by("fileset(path.module, \"users/*\")"));
    repo.module("tfvars", KEYED);
    let files = ["flag/on", "set/users/a"];
    files.iter().for_each(|file| repo.write(file, ""));
    repo.apply();

    for file in files {
        std::fs::remove_file(repo.path(file)).unwrap();
    }
    repo.write("tfvars/off.auto.tfvars", "keys = []");
    repo.commit();
    repo.tfo("plan --out-dir plans").success();
    files.iter().for_each(|file| repo.write(file, ""));
    repo.git("rm tfvars/off.auto.tfvars");
    assert_eq!(
        results(&repo, APPLY),
        "exit: 1, flag stale, set stale, tfvars stale"
    );
}
