//! With the cache, a lock file means what it means to Terraform alone.

use super::server::{Source, start, with_wrong_checksums, without};
use crate::support::{Run, tool};

#[test]
fn a_new_lock_file_has_the_registrys_checksums_for_every_platform() {
    for program in ["terraform", "terraform-1.15"] {
        let Some(((repo, server), program)) = start(Source::Registry).zip(tool(program)) else {
            return;
        };
        let lock = repo.new_lock(">= 1.0");
        assert_eq!(lock.matches("zh:").count(), 3);
        server.downloads();
        for name in ["a", "b", "c"] {
            repo.demo_module(name, ">= 1.0", None);
        }
        repo.line("tfo init")
            .env("TFO_TERRAFORM", program)
            .run()
            .success();
        assert_eq!(server.downloads(), ["demo 1.0.0"]);
        assert_eq!(
            ["a", "b", "c"].map(|name| repo.lock_of(name)),
            [lock.as_str(); 3]
        );
    }
}

#[test]
fn a_checksum_that_does_not_match_fails_whether_the_provider_is_stored_or_not() {
    let Some((repo, _server)) = start(Source::Registry) else {
        return;
    };
    let wrong = with_wrong_checksums(&repo.new_lock("1.0.0"));
    repo.demo_module("wrong", "1.0.0", Some(&wrong));
    repo.demo_module("right", "1.0.0", None);
    for stored in [0, 1] {
        let before = repo.program_identities();
        assert_eq!(before.len(), stored);
        let ran = repo.tfo("plan wrong");
        assert_eq!(ran.code, Some(1));
        assert!(
            ran.stderr
                .replace('\n', " ")
                .contains("match any of the checksums"),
            "{ran}"
        );
        assert_eq!(repo.lock_of("wrong"), wrong);
        assert_eq!(repo.program_identities(), before);
        repo.tfo("init right").success();
    }
}

#[test]
fn a_lock_file_from_another_platform_needs_one_download_for_all_modules() {
    let Some((mut repo, server)) = start(Source::Registry) else {
        return;
    };
    let lock = repo.new_lock("1.0.0");
    let foreign = without(&lock, "h1:");
    server.serve(&mut repo, Source::Mirror);
    server.downloads();
    for name in ["a", "b", "c"] {
        repo.demo_module(name, "1.0.0", Some(&foreign));
    }
    repo.tfo("init").success();
    assert_eq!(server.downloads(), ["demo 1.0.0"]);
    assert_eq!(
        ["a", "b", "c"].map(|name| repo.lock_of(name)),
        [lock.as_str(); 3]
    );

    repo.demo_module("frozen", "1.0.0", Some(&foreign));
    repo.tfo("init frozen -- -lockfile=readonly").success();
    assert_eq!(repo.lock_of("frozen"), foreign);
}

#[test]
fn a_new_version_is_chosen_as_terraform_would_and_downloaded_once() {
    let Some((repo, server)) = start(Source::Registry) else {
        return;
    };
    let modules = ["old/a", "old/b", "old/c"];
    modules
        .iter()
        .for_each(|name| repo.demo_module(name, ">= 1.0", None));
    repo.tfo("init").success();
    let old = repo.lock_of("old/a");
    server.offer("1.0.0 1.1.0");
    let new = repo.new_lock(">= 1.0");
    assert_ne!(new, old);
    server.downloads();

    repo.tfo("init").success();
    assert_eq!(repo.lock_of("old/a"), old);
    repo.tfo("init -- -upgrade").success();
    repo.demo_module("new", ">= 1.0", None);
    repo.tfo("init new").success();
    assert_eq!(server.downloads(), ["demo 1.1.0"]);
    for name in modules.into_iter().chain(["new"]) {
        assert_eq!(repo.lock_of(name), new, "{name}");
    }
}

#[test]
fn a_run_that_is_killed_as_terraform_ends_is_repaired_by_the_next() {
    let Some((mut repo, server)) = start(Source::Registry) else {
        return;
    };
    repo.demo_module("a", "1.0.0", None);
    repo.tfo("init").success();
    repo.demo_module("b", "1.0.0", None);
    repo.spy(&format!(
        "'{}' \"$@\"; kill -KILL $PPID; exit",
        repo.terraform.display()
    ));
    assert_eq!(repo.tfo("init b").code, None);
    assert_ne!(repo.lock_of("b"), repo.lock_of("a"));

    repo.sandbox.unset("TFO_TERRAFORM");
    repo.tfo("plan b").success();
    assert_eq!(repo.lock_of("b"), repo.lock_of("a"));
    assert_eq!(server.downloads(), ["demo 1.0.0"]);
}
