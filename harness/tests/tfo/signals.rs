//! Being interrupted in mid-apply loses no finished resource and leaves no lock.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;

use super::{RESOURCE, Repo, reads, running};
use crate::support::{Group, wait_until};

/// `p/a` finishes one resource and then holds in a second until `go` exists. `p/b` comes after it.
fn holding_apply(program: &str, stdout: impl FnOnce(&Repo) -> Stdio) -> Option<(Repo, Group)> {
    let repo = Repo::new()?;
    let hold =
        r#"touch "$HOME/holding"; until [ -e "$HOME/go" ]; do sleep 0.1; done; echo more output"#;
    repo.module(
        "p/a",
        &(RESOURCE.to_owned() + &running("held", "terraform_data.it", hold)),
    );
    repo.module("p/b", &(reads("p/a") + RESOURCE));
    let stderr = File::create(repo.sandbox.path("stderr")).unwrap();
    let apply = Group::spawn(
        repo.line(&format!("{program} apply --auto-approve"))
            .stdout(stdout(&repo))
            .stderr(stderr),
    );
    Some((repo, apply))
}

fn survives(interrupt: impl FnOnce(&Group)) {
    let Some((repo, mut apply)) = holding_apply("tfo", |repo| {
        File::create(repo.sandbox.path("stdout")).unwrap().into()
    }) else {
        return;
    };
    wait_until("the apply holds", || repo.sandbox.path("holding").exists());
    assert!(repo.is_locked());
    interrupt(&apply);
    assert_eq!(apply.wait().code(), Some(1));

    let output = repo.sandbox.read("stdout") + &repo.sandbox.read("stderr");
    assert!(!repo.is_locked(), "{output}");
    assert!(repo.resources("p/a").contains(&"it".to_owned()), "{output}");
    assert_eq!(output.matches("Interrupt received").count(), 1, "{output}");
    assert!(
        !output.contains("Two interrupts") && !output.contains("== p/b"),
        "{output}"
    );
    assert!(output.contains("p/a     interrupted"), "{output}");
}

#[test]
fn ctrl_c_to_the_process_group_even_twice() {
    survives(|apply| {
        apply.signal_all(Signal::SIGINT);
        apply.signal_all(Signal::SIGINT);
        apply.signal_all(Signal::SIGTERM);
    });
}

#[test]
fn sigterm() {
    survives(|apply| apply.signal(Signal::SIGTERM));
}

#[test]
fn sighup() {
    survives(|apply| apply.signal_all(Signal::SIGHUP));
}

#[cfg(target_os = "linux")]
#[test]
fn under_nohup_a_hangup_changes_nothing() {
    let Some((repo, mut apply)) = holding_apply("nohup tfo", |_| Stdio::null()) else {
        return;
    };
    wait_until("the apply holds", || repo.sandbox.path("holding").exists());
    apply.signal_all(Signal::SIGHUP);
    repo.sandbox.write("go", "");
    assert!(apply.wait().success());
    assert_eq!(repo.resources("p/b"), ["it"]);
}

#[test]
fn a_reader_that_leaves_after_one_line() {
    let Some((repo, mut apply)) = holding_apply("tfo", |_| Stdio::piped()) else {
        return;
    };
    BufReader::new(apply.child.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    wait_until("the apply holds", || repo.sandbox.path("holding").exists());
    repo.sandbox.write("go", "");
    assert!(apply.wait().success());
    assert_eq!(
        [repo.resources("p/a"), repo.resources("p/b")].concat(),
        ["held", "it", "it"]
    );
    assert!(!repo.is_locked());
}
