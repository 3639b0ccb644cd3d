//! Approval, and state that couldn't be saved.

use hallpass_harness::{Endpoint, Fault};

use super::{BUCKET, RESOURCE, Repo, running};
use crate::support::{Run, snapshot, wait_until};

#[test]
fn apply_and_destroy_show_the_plan_and_ask() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/a", RESOURCE);
    snapshot!(repo.tfo("apply"), @r"
    exit: 1
    --- stderr
    tfo: `apply` asks first, and there is no terminal; pass --auto-approve
    ");

    let Some(declined) = repo.on_terminal("apply", "y\n") else {
        return;
    };
    let (plan, answer) = declined.stdout.split_once("Apply p/a?").unwrap();
    assert!(
        plan.contains("will be created") && answer.contains("declined"),
        "{declined}"
    );
    assert_eq!((declined.code, repo.resources("p/a").len()), (Some(1), 0));

    repo.on_terminal("apply", "yes\n").unwrap().success();
    assert_eq!(repo.resources("p/a"), ["it"]);
    assert!(
        !repo
            .on_terminal("apply", "")
            .unwrap()
            .success()
            .stdout
            .contains("Apply p/a?")
    );
    assert!(
        repo.on_terminal("destroy", "yes\n")
            .unwrap()
            .success()
            .stdout
            .contains("Destroy p/a?")
    );
    assert_eq!(repo.resources("p/a"), [""; 0]);

    repo.tfo("plan --out-dir plans").success();
    assert!(
        repo.on_terminal("apply --plan-dir plans", "yes\n")
            .unwrap()
            .success()
            .stdout
            .contains("will be created")
    );
    assert_eq!(repo.resources("p/a"), ["it"]);
}

#[test]
fn a_plan_whose_token_ran_low_at_the_prompt_is_made_again() {
    let Some(repo) = Repo::new() else { return };
    repo.h
        .set_lifetime(Endpoint::Iam, std::time::Duration::from_secs(80));
    repo.module(
        "p/a",
        &(RESOURCE.to_owned() + "variable \"gcp_access_token\" {}"),
    );
    let Some(ran) = repo.on_terminal("apply", "yes\nyes\n") else {
        return;
    };
    assert_eq!(ran.success().stdout.matches("Apply p/a?").count(), 2);
    assert_eq!(repo.resources("p/a"), ["it"]);
}

#[test]
fn a_prompt_inside_terraform_fails_and_does_not_hang() {
    let Some(repo) = Repo::new() else { return };
    repo.module("p/a", &running("asks", "", "read answer </dev/tty"));
    let Some(ran) = repo.on_terminal("apply --auto-approve", "") else {
        return;
    };
    assert!(ran.code == Some(1) && !repo.is_locked(), "{ran}");
}

#[test]
fn unsaved_state_blocks_applies_until_the_advice_is_followed() {
    let Some(repo) = Repo::new() else { return };
    repo.module(
        "p/a",
        &running(
            "made",
            "",
            r#"touch "$HOME/holding"; until [ -e "$HOME/go" ]; do sleep 0.1; done"#,
        ),
    );
    let failed = std::thread::scope(|threads| {
        let apply = threads.spawn(|| repo.tfo("apply --auto-approve"));
        wait_until("the apply holds", || repo.sandbox.path("holding").exists());
        repo.h.fail_always(Endpoint::Storage, Fault::Status(403));
        repo.sandbox.write("go", "");
        apply.join().unwrap()
    });
    repo.h.clear_faults();
    assert!(
        failed.stderr.contains("tfo: p/a has errored.tfstate") && repo.is_locked(),
        "{failed}"
    );

    snapshot!(repo.tfo("apply --auto-approve"), @r"
    exit: 1
    --- stderr
    tfo: nothing was changed: p/a has errored.tfstate, with resources that its backend doesn't know of; if it is locked, run `tfo run p a -- force-unlock -force LOCK_ID`; then `tfo run p a -- state push errored.tfstate`, and move the file away
    ");
    for args in ["destroy --auto-approve", "run -- apply -auto-approve"] {
        assert!(repo.tfo(args).error().contains("errored.tfstate"));
    }
    assert!(
        repo.tfo("plan -- -lock=false")
            .stderr
            .starts_with("tfo: warning: p/a has errored.tfstate")
    );
    repo.tfo("clean").success();

    // This backend's lock id is the generation of its lock object, which Terraform reports.
    let refused = repo.tfo("plan").stderr;
    let id = refused
        .lines()
        .find_map(|line| line.trim().strip_prefix("ID:"))
        .unwrap()
        .trim();
    repo.tfo(&format!("run p a -- force-unlock -force {id}"))
        .success();
    repo.tfo("run p a -- state push errored.tfstate").success();
    repo.line("mv infra/p/a/errored.tfstate .").run().success();
    assert_eq!(repo.h.objects(BUCKET), ["p/a/default.tfstate"]);
    assert_eq!(repo.tfo("plan --detailed-exitcode").code, Some(0));
}
