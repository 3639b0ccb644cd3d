//! `waits` and `stale`: a plan that reads an output which is about to change, or has.

use super::{
    RESOURCE, Repo, backend, gives, holding, output, reads, remote, results, running, said,
    summary, uses,
};
use crate::support::snapshot;

const APPLY_SAVED: &str = "apply --auto-approve --plan-dir plans";

/// `net` gives `id` and `other`, and `app` has this code. Both are applied.
fn applied(app: &str) -> Option<Repo> {
    let repo = Repo::with_manifest("")?;
    repo.module("net", &(gives("v1") + &output("other", "\"first\"")));
    repo.module("app", app);
    repo.apply();
    Some(repo)
}

#[test]
fn a_first_plan_waits_and_fails_only_when_something_else_is_wrong() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", &gives("v1"));
    repo.module("app", &(uses("net") + &output("id", "1")));
    repo.module("web", &uses("app"));
    let first = repo.tfo("plan --out-dir plans").success();
    assert!(
        first.stderr.contains("Error: Unsupported attribute"),
        "{first}"
    );
    for args in [
        "plan --detailed-exitcode --jobs 3",
        "plan --detailed-exitcode -- -json",
    ] {
        assert_eq!(
            results(&repo, args),
            "exit: 2, net changes, app waits, web waits"
        );
    }
    assert_eq!(results(&repo, "plan app"), "exit: 1, app failed");
    for wrong in [
        "data.terraform_remote_state.net.outputs.idd",
        "var.missing",
        "{}.id2",
    ] {
        repo.write("app/more.tf", output("more", wrong));
        assert_eq!(
            results(&repo, "plan --jobs 3"),
            "exit: 1, net changes, app failed, web skipped",
            "{wrong}"
        );
        assert!(repo.tfo("plan").stderr.contains("Error: "));
    }

    // Nobody has reviewed a plan of what `app` would create.
    repo.write("app/more.tf", "");
    assert_eq!(
        results(&repo, APPLY_SAVED),
        "exit: 1, net ok, app stale, web skipped"
    );
    assert_eq!(repo.resources("app"), [""; 0]);
}

#[test]
fn a_changed_output_makes_its_reader_wait_and_then_stale() {
    let Some(repo) = applied(
        &(uses("net") + &output("id", "terraform_data.it.output") + &output("name", "\"app\"")),
    ) else {
        return;
    };
    repo.module("web", &uses("app"));
    repo.module("dns", &uses("app").replace("outputs.id", "outputs.name"));
    repo.apply();
    repo.edit("net/main.tf", "v1", "v2");
    snapshot!(summary(&repo.tfo("plan --out-dir plans --detailed-exitcode")), @r"
    exit: 2
    MODULE  RESULT       ADD  CHANGE  DESTROY  TIME
    net     changes        0       1        0  [DURATION]
    app     waits          -       -        -  [DURATION]
    dns     no changes     0       0        0  [DURATION]
    web     waits          -       -        -  [DURATION]

    app: it reads id of net, which may change; plan it again after that is applied
    web: it reads id of app, which may change; plan it again after that is applied
    ");
    snapshot!(summary(&repo.tfo(APPLY_SAVED)), @r"
    exit: 1
    MODULE  RESULT    ADD  CHANGE  DESTROY  TIME
    net     ok          0       1        0  [DURATION]
    app     stale       -       -        -  [DURATION]
    dns     skipped     -       -        -  -
    web     skipped     -       -        -  -

    app: the output `id` in `terraform_remote_state.net` has changed since its plan, and it would now do what nobody has reviewed; run `tfo plan app --out-dir` again
    dns: it runs after app
    web: it runs after app
    ");
    assert_eq!(repo.tfo("output app -- -raw id").line(), "v1");
}

#[test]
fn an_output_that_nobody_reads_leaves_the_saved_plan_good() {
    let app = reads("net")
        + "locals {\n  net = data.terraform_remote_state.net.outputs\n}\n"
        + &holding("[local.net.id, lookup(local.net, \"id\", 0), \"one\"]");
    let Some(repo) = applied(&app) else { return };
    repo.edit("net/main.tf", "first", "second");
    repo.edit("app/main.tf", "one", "two");
    assert_eq!(
        results(&repo, "plan --out-dir plans"),
        "exit: 0, net changes, app changes"
    );

    let ran = repo.tfo(APPLY_SAVED).success();
    assert!(!ran.stderr.contains("planning again"), "{ran}");
    assert!(repo.tfo("run app -- state pull").line().contains("\"two\""));
}

#[test]
fn a_new_plan_is_applied_only_if_it_is_what_was_reviewed() {
    let app = reads("net")
        + "variable \"size\" { default = 1 }\n"
        + &holding("[substr(data.terraform_remote_state.net.outputs.id, 0, 1), var.size]");
    let Some(repo) = applied(&app) else { return };
    repo.write(
        "app/more.tf",
        "resource \"terraform_data\" \"untargeted\" {}",
    );
    let reviewed = |old, new, size| {
        repo.tfo(&format!(
            "plan app --out-dir plans -- -var size={size} -target terraform_data.it"
        ))
        .success();
        // Another run changes the network after the plan.
        repo.edit("net/main.tf", old, new);
        repo.tfo("apply --auto-approve net").success();
    };
    reviewed("v1", "v2", 2);
    snapshot!(said(&repo.tfo(&format!("{APPLY_SAVED} app")).success()), @r"
    tfo: apply takes app
    tfo: the output `id` in `terraform_remote_state.net` has changed since its plan; planning again
    tfo: the new plan does nothing that the saved one didn't
    ");
    assert_eq!(repo.resources("app"), ["it"]);
    assert_eq!(
        results(&repo, "plan app -- -var size=2 -target terraform_data.it"),
        "exit: 0, app no changes"
    );

    // The same resource and the same action, with another value.
    reviewed("v2", "w3", 3);
    assert_eq!(results(&repo, APPLY_SAVED), "exit: 1, app stale");

    // The same changes, from code whose provisioner has been edited.
    repo.edit("app/main.tf", "var.size]", "var.size]\n  provisioner \"local-exec\" {\n    command = \"echo reviewed ${self.id}\"\n  }");
    reviewed("w3", "w4", 4);
    repo.edit("app/main.tf", "echo reviewed", "echo unreviewed");
    assert_eq!(results(&repo, APPLY_SAVED), "exit: 1, app stale");
}

#[test]
fn local_states_and_plans_with_no_notes_are_checked_too() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let app = remote("backend = \"local\"\nconfig = { path = \"../net/terraform.tfstate\" }")
        + &holding("data.terraform_remote_state.x.outputs.id");
    repo.write("net/main.tf", backend("local", "") + &gives("$${v1}"));
    repo.write("app/main.tf", app);
    assert_eq!(results(&repo, "plan"), "exit: 0, net changes, app waits");
    repo.apply();
    repo.tfo("plan --out-dir plans").success();
    assert!(
        !repo
            .tfo(APPLY_SAVED)
            .success()
            .stderr
            .contains("planning again")
    );

    repo.edit("net/main.tf", "v1", "v2");
    repo.tfo("plan --out-dir plans").success();
    // Remove the metadata files, which the first release didn't save with its plans.
    ["app", "net"].iter().for_each(|module| {
        std::fs::remove_file(repo.path(&format!("plans/{module}/tfo-plan.json"))).unwrap()
    });
    assert_eq!(results(&repo, APPLY_SAVED), "exit: 1, net ok, app stale");
}

#[test]
fn plans_dont_wait_for_each_other_and_a_failure_still_skips_its_readers() {
    let Some(mut repo) = applied(&uses("net")) else {
        return;
    };
    // `net` can end only once `app` has started.
    repo.spy(r#"[ "$1" = plan ] || exec terraform "$@"; touch "$HOME/${PWD##*/}"; for _ in $(seq 1200); do [ -e "$HOME/app" ] && break; sleep 0.1; done; [ -e "$HOME/app" ] || exit 1"#);
    assert_eq!(
        results(&repo, "plan --jobs 2"),
        "exit: 0, net no changes, app no changes"
    );

    repo.write("net/bad.tf", output("bad", "var.missing"));
    assert_eq!(
        results(&repo, "plan --jobs 2 --out-dir plans"),
        "exit: 1, net failed, app skipped"
    );
    assert!(repo.sandbox.files(repo.path("plans")).is_empty());
}

#[test]
fn a_state_that_a_fetched_module_reads_is_followed_from_the_first_plan() {
    let Some(repo) = crate::support::tool("git").and_then(|_| Repo::with_manifest("")) else {
        return;
    };
    repo.module("net", &gives("v1"));
    repo.write(".library/main.tf", uses("net"));
    repo.commit();
    std::os::unix::fs::symlink(repo.path(""), repo.sandbox.path("origin")).unwrap();
    let source = format!(
        "git::file://{}//.library",
        repo.sandbox.path("origin").display()
    );
    repo.module(
        "app",
        &format!("module \"m\" {{\n  source = \"{source}\"\n}}"),
    );
    assert_eq!(results(&repo, "plan"), "exit: 0, net changes, app waits");
}

#[test]
fn drift_is_what_differs_from_the_state_and_takes_no_lock() {
    let Some(repo) =
        applied(&(reads("net") + &output("seen", "data.terraform_remote_state.net.outputs.other")))
    else {
        return;
    };
    repo.write(
        "app/more.tf",
        RESOURCE.to_owned() + &running("new", "", "true"),
    );
    repo.h.set_object(super::BUCKET, "app/default.tflock", "{}");
    assert_eq!(
        results(&repo, "drift"),
        "exit: 0, net no changes, app no changes"
    );
    repo.edit("net/main.tf", "first", "second");
    repo.tfo("apply --auto-approve net").success();
    assert_eq!(
        results(&repo, "drift"),
        "exit: 2, net no changes, app changes"
    );
    repo.write("net/bad.tf", output("bad", "var.missing"));
    assert_eq!(results(&repo, "drift"), "exit: 1, net failed, app changes");
}

#[test]
fn saved_plans_keep_the_order_and_the_reads_that_their_variables_gave() {
    let read = remote(
        "count = var.on ? 1 : 0\nbackend = \"gcs\"\nconfig = { bucket = \"state\", prefix = \"net\" }",
    );
    let Some(repo) = applied("") else { return };
    repo.module(
        "app",
        &(read
            + "variable \"on\" { default = false }\n"
            + &holding("data.terraform_remote_state.x[*].outputs.id")),
    );

    repo.tfo("apply --auto-approve app -- -var on=true")
        .success();
    repo.edit("net/main.tf", "v1", "v2");
    repo.write("net/more.tf", "variable \"on\" {}");
    repo.tfo("plan --out-dir plans -- -var on=true").success();
    assert_eq!(results(&repo, APPLY_SAVED), "exit: 1, net ok, app stale");
    // Now it is the module's own state that has moved on.
    repo.tfo("plan net --out-dir plans -- -var on=true")
        .success();
    repo.edit("net/main.tf", "v2", "v3");
    repo.tfo("apply --auto-approve net -- -var on=true")
        .success();
    repo.edit("net/main.tf", "v3", "v2");
    assert_eq!(
        results(&repo, &format!("{APPLY_SAVED} net")),
        "exit: 1, net stale"
    );
}

#[test]
fn an_error_that_comes_of_a_pending_output_by_any_route_waits() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let id = "data.terraform_remote_state.net.outputs.id";
    repo.module("net", &output("id", "{ a = 1 }"));
    repo.module(
        "null",
        &(reads("net")
            + &format!("locals {{\n  x = try({id}.b, null)\n}}\n")
            + &holding("\"p-${local.x}\"")),
    );
    repo.module(
        "child",
        &(reads("net")
            + &format!("module \"m\" {{\n  source = \"../modules/m\"\n  nets = {id}\n}}")),
    );
    repo.write(
        "modules/m/main.tf",
        "variable \"nets\" {}\nlocals {\n  all = var.nets\n}\n".to_owned()
            + &holding("local.all[\"b\"]"),
    );
    // It reads `id` only to choose among other states.
    let others = remote(
        "for_each = toset([\"a\", \"b\"])\nbackend = \"gcs\"\nconfig = { bucket = \"state\", prefix = each.key }",
    );
    let chosen = format!(
        "locals {{\n  it = data.terraform_remote_state.x[reverse(keys({id}))[0]].outputs\n}}\n"
    );
    repo.module(
        "index",
        &(reads("net") + &others + &chosen + &holding("local.it")),
    );
    repo.tfo("apply --auto-approve net").success();
    repo.edit("net/main.tf", "a = 1", "a = 1, b = 2");
    assert_eq!(
        results(&repo, "plan"),
        "exit: 0, net changes, child waits, index waits, null waits"
    );
}

#[test]
fn an_error_that_the_planned_outputs_wouldnt_cure_is_a_failure() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    let net = |id: &str, value: &str| gives(id) + &output("net", value);
    repo.module(
        "net",
        &net("v1", "{ name = \"a\", size = \"small\", zones = [1] }"),
    );
    repo.apply();
    repo.module(
        "net",
        &(net("v2", "{ name = \"b\", size = \"2\", zones = [1, 2] }")
            + &output(
                "new",
                "{ set = toset([\"x\"]), id = terraform_data.it.output }",
            )),
    );
    let locals = "locals {\n  out = data.terraform_remote_state.net.outputs\n  cfg = { id = local.out.id, name = local.out.net.name, size = 1 }\n}\n";
    let cases = [
        ("absent-output", "local.out.nwe", "failed"),
        ("after-unknown", "local.out.new.id.anything", "waits"),
        ("cured-index", "local.out.net.zones[1]", "waits"),
        ("cured-value", "tonumber(local.out.net.size)", "waits"),
        ("far-index", "local.out.net.zones[2]", "failed"),
        ("hidden-typo", "local.out.new.ste", "failed"),
        ("local-typo", "local.cfg.szie", "failed"),
        ("wrong-value", "tonumber(local.cfg.name)", "failed"),
    ];
    let mut expected = "exit: 1, net changes".to_owned();
    for (name, value, result) in cases {
        repo.module(name, &(reads("net") + locals + &holding(value)));
        expected += &format!(", {name} {result}");
    }
    assert_eq!(results(&repo, "plan --jobs 2"), expected);
    let ran = repo.tfo("plan net local-typo hidden-typo");
    for typo in ["szie", "ste"] {
        assert!(
            ran.stderr.contains(&format!("attribute named \"{typo}\"")),
            "{ran}"
        );
    }
}

#[test]
fn reading_an_output_that_the_other_plan_removes_is_a_failure() {
    let Some(repo) = applied(&uses("net")) else {
        return;
    };
    let other = "data.terraform_remote_state.net.outputs.other";
    repo.edit("net/main.tf", "\"first\"", "{ kept = 1, dropped = 2 }");
    repo.module(
        "part",
        &(reads("net") + &holding(&format!("{other}.dropped"))),
    );
    repo.module(
        "tried",
        &(reads("net") + &holding(&format!("try({other}.dropped, 0)"))),
    );
    repo.apply();
    repo.edit("net/main.tf", ", dropped = 2", "");
    repo.edit("net/main.tf", "output \"id\"", "output \"renamed\"");
    assert_eq!(
        results(&repo, "plan --out-dir plans"),
        "exit: 1, net changes, app failed, part failed, tried waits"
    );
    assert!(!repo.path("plans/app/plan.tfplan").exists());
}
