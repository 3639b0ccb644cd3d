//! Modules that read each other.

use super::{RESOURCE, Repo, reads, said};
use crate::support::snapshot;

/// `a`, `b` and `c` each read the next, in a circle, and `apart` reads only itself.
fn with_cycle() -> Option<Repo> {
    let repo = Repo::with_manifest("")?;
    for (module, other) in [("a", "b"), ("b", "c"), ("c", "a"), ("apart", "apart")] {
        repo.module(module, &(reads(other) + RESOURCE));
    }
    Some(repo)
}

#[test]
fn commands_that_change_nothing_work_with_one_warning() {
    let Some(repo) = with_cycle() else { return };
    repo.tfo("fmt").success();
    for command in [
        "list",
        "graph",
        "check",
        "plan --jobs 2",
        "drift a",
        "output a",
    ] {
        let ran = repo.tfo(command);
        let warned = said(&ran);
        assert!(matches!(ran.code, Some(0 | 2)), "{ran}");
        assert_eq!(
            warned.matches("in a cycle: a -> b -> c -> a;").count(),
            1,
            "{ran}"
        );
    }
    assert_eq!(said(&repo.tfo("list apart").success()), "");
}

#[test]
fn only_a_change_to_the_whole_cycle_is_refused() {
    let Some(repo) = with_cycle() else { return };
    snapshot!(repo.tfo("apply --auto-approve").error(), @"tfo: nothing was changed: these modules each run after the next, in a cycle: a -> b -> c -> a; apply or destroy only some of them at a time, or drop an edge with `not_after` in tfo.toml");
    for command in ["destroy a b c --auto-approve", "run -- apply -auto-approve"] {
        assert!(repo.tfo(command).error().contains("in a cycle"));
    }
    assert!(repo.h.calls().is_empty());

    for (command, order) in [
        ("apply", "apply takes b, a"),
        ("destroy", "destroy takes a, b"),
    ] {
        let ran = repo.tfo(&format!("{command} a b --auto-approve")).success();
        assert!(said(&ran).contains(order), "{ran}");
    }
    // The direct dependency between these two takes precedence over the longer path around the
    // cycle.
    assert_eq!(repo.tfo("list a c").line(), "a\tafter b\nc\tafter a");
}

#[test]
fn not_after_drops_an_edge() {
    let Some(repo) = with_cycle() else { return };
    repo.manifest("[[modules]]\nmatch = \"c\"\nnot_after = [\"a*\"]");
    snapshot!(repo.tfo("list"), @r"
    exit: 0
    --- stdout
    apart
    c
    b	after c
    a	after b
    ");
    repo.tfo("apply a b c --auto-approve").success();
    repo.tfo("destroy a b c --auto-approve").success();
    repo.manifest("not_after = [\"typo\"]");
    assert!(
        repo.tfo("list")
            .error()
            .contains("`not_after` has `typo`, which matches no")
    );
}
