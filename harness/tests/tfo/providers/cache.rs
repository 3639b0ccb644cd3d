//! A provider is downloaded once and stored once, and nothing rewrites it.

use std::process::Stdio;

use super::server::{LOCK, Server, Source, requiring, start};
use crate::support::{Group, Run, tool, wait_until};
use crate::{Repo, backend, running};

const ONCE: [&str; 1] = ["demo 1.0.0"];
const NONE: [&str; 0] = [];

#[test]
fn two_runs_at_once_download_once_and_store_once_with_or_without_lock_files() {
    for is_locked in [false, true] {
        let Some((repo, server)) = start(Source::Mirror) else {
            return;
        };
        let lock = repo.new_lock("1.0.0");
        server.downloads();
        let modules = ["one/a", "one/b", "two/a", "two/b"];
        for name in modules {
            repo.demo_module(name, "1.0.0", is_locked.then_some(&lock));
        }
        std::thread::scope(|threads| {
            threads.spawn(|| repo.tfo("init one").success());
            threads.spawn(|| repo.tfo("init two").success());
        });
        // A later run, whose module differs in having a lock file or not.
        repo.demo_module("later", "1.0.0", (!is_locked).then_some(&lock));
        repo.tfo("init later").success();

        assert_eq!(server.downloads(), ONCE);
        assert_eq!(repo.programs().len(), 1);
        for name in modules.into_iter().chain(["later"]) {
            assert_eq!(repo.lock_of(name), lock, "{name}");
        }
    }
}

#[test]
fn init_runs_side_by_side_once_the_provider_is_there() {
    let Some((mut repo, server)) = start(Source::Mirror) else {
        return;
    };
    for name in ["a", "b", "c"] {
        repo.demo_module(name, "1.0.0", None);
    }
    // The first `init` runs alone. The other two each wait until both have started, which proves
    // that they run in parallel.
    repo.spy(
        r#"mkdir "$HOME/first" 2>/dev/null || { echo >>"$HOME/others"
        for _ in $(seq 1200); do [ "$(wc -l <"$HOME/others")" = 2 ] && break; sleep 0.1; done
        [ "$(wc -l <"$HOME/others")" = 2 ] || exit 1; }"#,
    );
    repo.tfo("init").success();
    assert_eq!(server.downloads(), ONCE);
}

#[test]
fn a_provider_in_use_is_neither_rewritten_nor_removed() {
    let Some((mut repo, server)) = start(Source::Mirror) else {
        return;
    };
    let hold = r#"touch "$HOME/held"; until [ -e "$HOME/go" ]; do sleep 0.1; done"#;
    repo.write(
        "held/main.tf",
        requiring("1.0.0") + &running("held", "", hold),
    );
    let mut command = repo.line("tfo apply --auto-approve held");
    let mut apply = Group::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_until("the apply is under way", || {
        repo.sandbox.path("held").exists()
    });
    let in_use = repo.program_identities();
    assert_eq!(in_use.len(), 1);

    // Another source makes Terraform download the same version again.
    server.serve(&mut repo, Source::Registry);
    repo.demo_module("other", "1.0.0", None);
    repo.tfo("run other -- init").success();
    assert_eq!(server.downloads().len(), 2);
    // So does this build of Terraform, which takes nothing from a cache without a lock file.
    if let Some(old) = tool("terraform-1.6") {
        repo.demo_module("old", "1.0.0", None);
        repo.line("tfo init old")
            .env("TFO_TERRAFORM", old)
            .run()
            .success();
        assert_eq!(repo.lock_of("old"), repo.lock_of("other"));
    }
    let refusal = repo.tfo("clean --providers").error();
    assert!(
        refusal.contains("another run of tfo is using the providers"),
        "{refusal}"
    );
    assert_eq!(repo.program_identities(), in_use);

    repo.sandbox.write("go", "");
    assert!(apply.wait().success());
}

#[test]
fn clean_empties_the_cache_only_when_asked_and_other_checkouts_recover() {
    let Some((repo, server)) = start(Source::Mirror) else {
        return;
    };
    repo.demo_module("a", "1.0.0", None);
    repo.tfo("init").success();
    repo.tfo("clean").success();
    repo.tfo("plan").success();
    assert_eq!(server.downloads(), ONCE);

    // From outside any repository, so the module keeps its link and its stamp.
    let mut elsewhere = repo.sandbox.line("tfo clean --providers");
    let cleaned = elsewhere
        .current_dir(repo.sandbox.path("tmp"))
        .run()
        .success();
    assert!(
        cleaned
            .stderr
            .starts_with("Providers removed from the cache: 1.\n"),
        "{cleaned}"
    );
    assert!(repo.programs().is_empty());
    repo.tfo("run -- validate").success();
    assert_eq!(server.downloads(), ONCE);
}

#[test]
fn the_users_own_plugin_cache_is_the_store() {
    for is_in_config in [false, true] {
        let Some((mut repo, server)) = start(Source::Registry) else {
            return;
        };
        let lock = repo.new_lock("1.0.0");
        server.downloads();
        let cache = repo.sandbox.path("own-cache");
        if is_in_config {
            repo.sandbox.write(
                ".terraform.d/cache.tfrc",
                "plugin_cache_dir = \"$HOME/own-cache\"",
            );
        } else {
            repo.sandbox.set("TF_PLUGIN_CACHE_DIR", &cache);
        }
        for name in ["a", "b", "c"] {
            repo.demo_module(name, "1.0.0", None);
        }
        repo.tfo("init").success();
        repo.tfo("clean --providers").success();
        // The cache is all that is left, and Terraform alone can use it too.
        repo.tfo("init a").success();
        repo.line("terraform -chdir=b init").run().success();

        assert_eq!(server.downloads(), ONCE);
        assert_eq!(repo.lock_of("c"), lock);
        let programs = repo.programs();
        assert!(
            programs.len() == 1 && programs[0].starts_with(&cache),
            "{programs:?}"
        );

        // With Terraform's own opt-in, what is in the cache serves a module without a lock file.
        repo.sandbox
            .set("TF_PLUGIN_CACHE_MAY_BREAK_DEPENDENCY_LOCK_FILE", "1");
        repo.demo_module("d", "1.0.0", None);
        repo.tfo("init d").success();
        assert_eq!(server.downloads(), NONE);
    }
}

/// The contents of the `BUILD` file in the provider package that a module uses. It identifies the
/// server that the package came from.
fn build_of(repo: &Repo, module: &str) -> String {
    let links = repo
        .sandbox
        .files(repo.path(&format!("{module}/.terraform/providers")));
    let file = links
        .iter()
        .map(|link| link.join("BUILD"))
        .chain(links.clone())
        .find(|path| path.ends_with("BUILD") && path.exists());
    let text = std::fs::read_to_string(file.unwrap()).unwrap();
    text.split_once(' ').unwrap().1.trim().to_owned()
}

#[test]
fn a_module_gets_the_build_that_its_own_mirror_has() {
    let Some((mut repo, _first)) = start(Source::Mirror) else {
        return;
    };
    let init = |repo: &Repo, name: &str| {
        repo.demo_module(name, "1.0.0", None);
        repo.tfo(&format!("init {name}")).success();
        build_of(repo, name)
    };
    assert_eq!(init(&repo, "a"), "");
    let second = Server::start("second").unwrap();
    second.serve(&mut repo, Source::Mirror);
    assert_eq!([init(&repo, "b"), init(&repo, "c")], ["second"; 2]);
    assert_eq!(
        (second.downloads().len(), build_of(&repo, "a").as_str()),
        (1, "")
    );

    // A mirror on disk, whose package is rebuilt without a new version.
    let package = repo.programs()[0].parent().unwrap().to_owned();
    let platform = package
        .parent()
        .unwrap()
        .file_name()
        .unwrap()
        .to_str()
        .unwrap();
    let local = repo.sandbox.path(format!(
        "local/registry.example/example/demo/1.0.0/{platform}"
    ));
    repo.sandbox
        .write(local.join("terraform-provider-demo_v1.0.0"), "");
    let mirror = format!(
        "filesystem_mirror {{\n path = {:?}\n}}",
        repo.sandbox.path("local")
    );
    repo.sandbox.write(
        ".terraformrc",
        format!("provider_installation {{\n{mirror}\n}}\n"),
    );
    for name in ["d", "e"] {
        repo.sandbox
            .write(local.join("BUILD"), format!("local {name}"));
        assert_eq!(init(&repo, name), name);
    }
}

#[test]
fn a_damaged_package_is_replaced_with_or_without_a_lock_file() {
    let Some((repo, server)) = start(Source::Registry) else {
        return;
    };
    repo.demo_module("a", "1.0.0", None);
    repo.tfo("init").success();
    let (lock, program) = (repo.lock_of("a"), repo.programs().remove(0));
    let intact = std::fs::read(&program).unwrap();
    for (name, own_lock) in [("locked", Some(lock.as_str())), ("unlocked", None)] {
        std::fs::write(&program, "damaged").unwrap();
        server.downloads();
        repo.demo_module(name, "1.0.0", own_lock);
        repo.tfo(&format!("init {name}")).success();
        assert_eq!(server.downloads(), ONCE);
        assert_eq!(repo.lock_of(name), lock);
        assert_eq!(std::fs::read(&program).unwrap(), intact);
    }
}

#[test]
fn without_a_usable_cache_folder_a_module_keeps_its_own_copy() {
    let Some((repo, _server)) = start(Source::Mirror) else {
        return;
    };
    repo.sandbox
        .write("hallpass/cache/providers", "a file in the way");
    repo.demo_module("a", "1.0.0", None);
    let ran = repo.tfo("plan").success();
    assert!(
        ran.stderr.contains("the provider cache can't be used"),
        "{ran}"
    );
    assert!(repo.programs()[0].starts_with(repo.path("a/.terraform/providers")));
}

#[test]
fn the_instances_of_a_module_share_its_lock_file() {
    let Some((repo, server)) = start(Source::Registry) else {
        return;
    };
    let lock = repo.new_lock("1.0.0");
    server.downloads();
    repo.write(
        "tfo.toml",
        "[[modules]]\nmatch = \"app\"\ninstances = \"app/*.tfvars\"\nworkspace = \"{instance}\"\n",
    );
    repo.write("app/main.tf", requiring("1.0.0") + &backend("local", ""));
    for name in ["dev", "staging", "prod"] {
        repo.write(&format!("app/{name}.tfvars"), "");
    }
    repo.tfo("init").success();
    assert_eq!(server.downloads(), ONCE);
    assert_eq!(repo.read(&format!("app/{LOCK}")), lock);
}
