//! Nothing is destroyed by mistake.

use super::{RESOURCE, Repo, backend, gives, reads_prefix, said, summary, uses};
use crate::support::snapshot;

/// `p/app` uses an output of `p/net`, and both are applied.
fn app_and_net() -> Option<Repo> {
    let repo = Repo::new()?;
    repo.module("p/net", &gives("v1"));
    repo.module("p/app", &uses("p/net"));
    repo.apply();
    Some(repo)
}

#[test]
fn two_modules_with_one_state_are_refused_and_one_alone_is_warned_of() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/db", RESOURCE);
    repo.write(
        "p/queue/main.tf",
        backend("gcs", "bucket = \"state\"\nprefix = \"/p//db/\""),
    );
    let refusal = repo.tfo("apply --auto-approve").error();
    snapshot!(refusal, @"tfo: nothing was changed: p/db and p/queue have one state, gs://state/p/db/default.tfstate, so each would destroy the other's resources; give each its own prefix or workspace, or leave one out");
    for args in ["destroy --auto-approve", "run -- apply -auto-approve"] {
        assert_eq!(repo.tfo(args).error(), refusal);
    }
    assert!(repo.h.calls().is_empty());
    for args in ["list", "plan", "apply p db --auto-approve"] {
        assert!(
            repo.tfo(args)
                .success()
                .stderr
                .starts_with("tfo: warning: p/db and p/queue have one state")
        );
    }

    repo.tfo("run p queue -- workspace new other").success();
    let applied = repo.apply();
    assert!(!applied.stderr.contains("warning"), "{applied}");
    snapshot!(summary(&applied), @r"
    exit: 0
    MODULE   RESULT   ADD  CHANGE  DESTROY  WORKSPACE  TIME
    p/db     ok         0       0        0  default    [DURATION]
    p/queue  ok         0       0        0  other      [DURATION]
    ");
    assert_eq!(repo.resources("p/db"), ["it"]);
}

#[test]
fn a_shared_state_is_refused_however_the_backends_come_to_name_it() {
    let refused = |repo: &Repo| {
        let ran = repo.tfo("apply --auto-approve");
        assert!(
            ran.code == Some(1)
                && ran.stderr.contains("p/a and p/b have one state")
                && !ran.stdout.contains("Creating"),
            "{ran}"
        );
    };
    let both = |code: &str| {
        let repo = Repo::new()?;
        ["p/a/main.tf", "p/b/main.tf"]
            .iter()
            .for_each(|file| repo.write(file, code.to_owned() + RESOURCE));
        Some(repo)
    };
    let Some(recorded) = both(&backend("gcs", "")) else {
        return;
    };
    recorded
        .tfo("init -- -backend-config=bucket=state")
        .success();
    refused(&recorded);

    let mut inherited = both(&backend("gcs", "")).unwrap();
    inherited.write("p/shared.hcl", "bucket = \"state\"");
    inherited
        .sandbox
        .set("TF_CLI_ARGS_init", "-backend-config ../shared.hcl");
    refused(&inherited);
    refused(&both(&backend("local", "path = \"../state.tfstate\"")).unwrap());

    // Only `terraform init` reveals where these states are. If it fails at first, `tfo` tries again
    // when each module's turn comes.
    for failures in [0, 2] {
        let mut late = both(&backend("gcs", "")).unwrap();
        late.spy(&format!(r#"if [ "$1" = init ]; then [ "$(wc -l <"$HOME/calls")" -gt {failures} ] || exit 1; set -- "$@" -backend-config=bucket=state; fi"#));
        let ran = late.tfo("apply --auto-approve");
        assert!(
            ran.code == Some(1)
                && ran.stderr.contains("p/a and p/b have one state")
                && !ran.stdout.contains("Destroying"),
            "{ran}"
        );
        assert_eq!(ran.stdout.contains("Creating"), failures > 0);
    }
}

#[test]
fn no_two_modules_get_one_data_folder() {
    let Some(mut repo) = Repo::new() else { return };
    ["p/a/main.tf", "p/b/main.tf"]
        .iter()
        .for_each(|file| repo.write(file, backend("gcs", "") + RESOURCE));
    for shared in [repo.sandbox.path("data"), "../data".into()] {
        repo.sandbox.set("TF_DATA_DIR", shared);
        repo.tfo("init p a -- -backend-config=bucket=state -backend-config=prefix=a")
            .success();
        repo.tfo("apply p a --auto-approve").success();
        repo.write("p/b/main.tf", backend("gcs", ""));
        assert_eq!(repo.tfo("apply p b --auto-approve").code, Some(1));
        assert_eq!(repo.resources("a"), ["it"]);
    }

    repo.sandbox.unset("TF_DATA_DIR").write("linked/.keep", "");
    for module in ["p/a", "p/b"] {
        std::os::unix::fs::symlink(
            repo.sandbox.path("linked"),
            repo.path(module).join(".terraform"),
        )
        .unwrap();
    }
    assert!(
        repo.tfo("apply p b --auto-approve")
            .error()
            .contains("p/a and p/b have one data folder")
    );
}

#[test]
fn destroy_is_in_reverse_however_it_is_asked_for() {
    let Some(mut repo) = app_and_net() else {
        return;
    };
    repo.sandbox.set("TF_CLI_ARGS_apply", "-destroy");
    for args in [
        "apply --auto-approve",
        "run -- apply -auto-approve",
        "apply",
    ] {
        let Some(ran) = repo.on_terminal(args, "yes\nyes\n") else {
            return;
        };
        assert!(
            ran.success()
                .stdout
                .contains("tfo: destroy takes p/app, p/net")
        );
        assert_eq!(
            [repo.resources("p/app"), repo.resources("p/net")].concat(),
            [""; 0]
        );
        repo.tfo("apply --auto-approve -- -destroy=false").success();
        assert_eq!(repo.resources("p/app"), ["it"]);
    }
}

#[test]
fn destroy_first_names_what_it_takes_and_what_it_strands() {
    let Some(repo) = app_and_net() else { return };
    snapshot!(said(&repo.tfo_in("p/net", "destroy --auto-approve .").success()), @r"
    tfo: destroy takes p/net
    tfo: warning: p/app isn't selected, and depends on p/net; destroy it first or pass --dependents, since it may not plan afterwards
    ");
    assert_eq!(repo.resources("p/app"), ["it"]);
    repo.apply();
    snapshot!(said(&repo.tfo_in("p/app", "destroy --auto-approve").success()), @r"
    tfo: destroy takes p/app, p/net
    tfo: warning: destroy also takes p/net, outside the current folder; `tfo destroy .` takes only this one
    ");
}

#[test]
fn a_modules_own_state_orders_its_destroy_when_its_code_cant() {
    let Some(repo) = Repo::new() else { return };
    // `tfo` can't evaluate either prefix, and ordering by name alone would destroy `p/z` first.
    let opaque = |prefix: &str| reads_prefix(&format!("base64decode(base64encode(\"{prefix}\"))"));
    repo.module("p/base", &gives("v1"));
    repo.module("p/z", &(opaque("p/base") + &gives("v1")));
    repo.module(
        "p/a",
        &(opaque("p/z") + &super::holding("data.terraform_remote_state.x.outputs.id")),
    );
    snapshot!(repo.tfo("list").line(), @r"
    p/base
    p/a	after p/base
    p/z	after p/base
    ");
    for module in ["base", "z", "a"] {
        repo.tfo(&format!("apply --auto-approve p {module}"))
            .success();
    }
    assert!(
        repo.tfo("destroy --auto-approve")
            .success()
            .stderr
            .contains("destroy takes p/a, p/z, p/base")
    );
}

#[test]
fn protect_refuses_every_way_to_destroy() {
    let Some(mut repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("db", RESOURCE);
    repo.module("cache", RESOURCE);
    repo.apply();
    repo.tfo("plan --out-dir plans -- -destroy").success();
    repo.manifest("protect = true\n[[modules]]\nmatch = \"cache\"\nprotect = false");
    let refusal = "tfo: nothing was changed: `protect` is set for db; name only the other modules, or take `protect` out of tfo.toml";
    for args in [
        "destroy --auto-approve",
        "apply --auto-approve -- -destroy",
        "plan -- -destroy",
        "run -- destroy -auto-approve",
        "apply --auto-approve --plan-dir plans",
    ] {
        assert_eq!(repo.tfo(args).error(), refusal);
    }
    assert_eq!(
        repo.tfo("run -- -chdir=. destroy -auto-approve").error(),
        refusal
    );
    std::fs::remove_file(repo.path("plans/tfo-destroy")).unwrap();
    assert_eq!(
        repo.tfo("apply --auto-approve --plan-dir plans").error(),
        refusal
    );
    assert!(
        repo.tfo("apply --auto-approve --plan-dir plans cache")
            .error()
            .contains("has no tfo-destroy file")
    );
    repo.tfo("destroy --auto-approve cache").success();
    repo.sandbox.set("TF_CLI_ARGS", "-destroy");
    assert_eq!(repo.tfo("apply --auto-approve").error(), refusal);
    assert_eq!(repo.resources("db"), ["it"]);
}

#[test]
fn local_state_beside_backends_is_warned_of_unless_it_is_meant() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/live", "");
    repo.write("p/examples/basic/main.tf", RESOURCE);
    repo.write("p/meant/main.tf", backend("local", "") + RESOURCE);
    snapshot!(said(&repo.apply()), @r#"
    tfo: apply takes p/examples/basic, p/live, p/meant
    tfo: warning: p/examples/basic has no backend, though other modules do, so its state will stay in its folder; if that is meant, give it `backend "local" {}`
    "#);
}

#[test]
fn a_plan_before_the_right_init_says_what_to_run_and_leaves_nothing_in_its_way() {
    let Some(repo) = Repo::new() else { return };
    repo.write(
        "p/net/main.tf",
        backend("gcs", "prefix = \"p/net\"") + &gives("v1"),
    );
    repo.write(
        "p/app/main.tf",
        backend("gcs", "prefix = \"p/app\"") + &uses("p/net"),
    );
    assert_eq!(repo.tfo("list").line(), "p/net\np/app\tafter p/net");
    let early = repo.tfo("plan");
    assert!(
        early.code == Some(1)
            && early
                .stderr
                .contains("run `tfo init p net -- -backend-config=KEY=VALUE`"),
        "{early}"
    );
    repo.tfo("init -- -backend-config=bucket=state").success();
    repo.apply();
    assert_eq!(repo.resources("p/app"), ["it"]);

    // The record names the bucket, so a state with the same name in another bucket is a different
    // state.
    repo.edit(
        "p/app/main.tf",
        "bucket = \"state\"",
        "bucket = \"elsewhere\"",
    );
    assert_eq!(repo.tfo("list").line(), "p/app\np/net");
}

#[test]
fn an_empty_argument_selects_nothing_and_only_takes_one_folder() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/net", "");
    repo.module("p/net/peering", "");
    for args in ["''", "p ''", "' '"] {
        assert!(
            repo.tfo(&format!("destroy --auto-approve {args}"))
                .error()
                .contains("an argument is empty")
        );
    }
    assert_eq!(repo.tfo("list p net --only").line(), "p/net");
    assert_eq!(repo.tfo_in("p/net", "list . --only").line(), "p/net");
    assert!(repo.tfo("list p --only").error().contains("with --only"));
    repo.write("p/net/errored.tfstate", "");
    assert!(
        repo.tfo("apply --auto-approve")
            .error()
            .contains("`tfo run p net --only -- state push")
    );
}

#[test]
fn a_shared_data_folder_that_is_in_use_isnt_passed_over() {
    let Some(mut repo) = Repo::new() else { return };
    repo.module("p/a", RESOURCE);
    let shared = repo.sandbox.path("data");
    repo.sandbox.set("TF_DATA_DIR", shared);
    // With only one module, `TF_DATA_DIR` isn't shared, so it is used as it is.
    repo.tfo("run -- workspace new staging").success();
    assert_eq!(repo.sandbox.read("data/environment"), "staging");
    repo.module("p/b", RESOURCE);
    snapshot!(repo.tfo("destroy --auto-approve p a").error(), @"tfo: TF_DATA_DIR, [HOME]/data, has a backend or workspace that every module would share; if they are p/a's, move its files to [HOME]/data/p/a/.terraform; if not, make that folder");
    repo.sandbox
        .write("data/p/a/.terraform/environment", "staging");
    assert!(repo.tfo("plan p a").success().stdout.contains("staging"));
}
