//! `--dependents` and `--dependencies`.

use super::{RESOURCE, Repo, gives, reads, reads_prefix, said, uses};
use crate::support::snapshot;

#[test]
fn each_flag_adds_modules_transitively_in_its_own_direction() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("a", "");
    for (module, other) in [
        ("b", "a"),
        ("c", "b"),
        ("d", "c"),
        ("e", "d"),
        ("side", "a"),
    ] {
        repo.module(module, &reads(other));
    }
    let listed = |folder, args: &str| {
        let lines = repo.tfo_in(folder, &format!("list {args}")).line();
        let names = lines.lines().filter_map(|line| line.split('\t').next());
        names.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(listed(".", "c --dependents"), "c d e");
    assert_eq!(listed("c", "--dependencies"), "a b c");
    assert_eq!(
        listed(".", "c --only --dependents --dependencies"),
        "a b c d e"
    );
}

#[test]
fn destroy_with_dependents_takes_the_reader_first() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", &gives("v1"));
    repo.module("app", &uses("net"));
    repo.tfo("apply app --dependencies --auto-approve")
        .success();
    assert_eq!(
        [repo.resources("net"), repo.resources("app")],
        [["it"], ["it"]]
    );
    let ran = repo
        .tfo("destroy net --dependents --auto-approve")
        .success();
    assert_eq!(said(&ran), "tfo: destroy takes app, net");
    assert!(repo.resources("net").is_empty() && repo.resources("app").is_empty());
}

#[test]
fn a_guess_never_adds_a_module_to_a_destroy() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module("net", RESOURCE);
    repo.module("maybe", &reads_prefix("var.prefix"));
    assert_eq!(
        repo.tfo("list net --dependents").line(),
        "net\nmaybe\tafter net"
    );
    snapshot!(repo.tfo("destroy net --dependents --auto-approve").error(), @"tfo: nothing was changed: only a guessed edge leads to maybe; name each one that should be destroyed too, or settle its order with `after` or `not_after` in tfo.toml");
    assert!(repo.h.calls().is_empty());
}
