//! A machine in trouble: its disk, its home folder, its locks and its clock.

use std::fs::{self, File};
use std::process::Stdio;

use hallpass_harness::{Endpoint, Fault, names};

use super::clients::{self, for_each_client, with_browser};
use crate::support::{Group, Run, Sandbox, harness, skip, snapshot, tool, wait_until, wrapped};

/// Scripts that make `hallpass/` full or read-only for one command, and keep a copy of its final
/// contents.
const FULL: &str = r#"cp -a hallpass tmp/before; mount -t tmpfs -o size=64k tmpfs hallpass; cp -a tmp/before/. hallpass
    rm -r tmp/before; cat /dev/zero > hallpass/filler 2> /dev/null || :; trap 'cp -a hallpass/. tmp/after' EXIT; "$@""#;
const READ_ONLY: &str =
    r#"mount --bind -o ro hallpass hallpass; trap 'cp -a hallpass/. tmp/after' EXIT; "$@""#;

fn with_mounts(script: &str) -> [&str; 6] {
    [
        "unshare",
        if nix::unistd::geteuid().is_root() {
            "-m"
        } else {
            "-rm"
        },
        "sh",
        "-ec",
        script,
        "-",
    ]
}

/// A wrapper under which the wall clock is off by `jump`.
fn at(jump: &str) -> [&str; 5] {
    [
        "env",
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
        "faketime",
        "-f",
        jump,
    ]
}

fn can_mount() -> bool {
    let command = Sandbox::empty().command("true");
    let works = wrapped(&with_mounts(":"), &command)
        .current_dir("/")
        .status()
        .is_ok_and(|status| status.success());
    works || skip("a mount namespace (`unshare -m`)").unwrap_or(false)
}

#[test]
fn a_full_or_read_only_home_still_yields_a_token() {
    if !can_mount() {
        return;
    }
    for_each_client(|client| {
        let scene = client.scene();
        for script in [FULL, READ_ONLY] {
            scene.token(scene.run_under(&with_mounts(script)));
        }
        let left = scene.sandbox.files("tmp/after/cache");
        assert!(
            left.iter().all(|path| path.extension().unwrap() == "lock"),
            "{left:?}"
        );
    });
}

#[test]
fn a_login_that_cant_be_saved_says_so_and_keeps_the_one_before() {
    let h = harness();
    let Some(s) = with_browser(&h).filter(|_| can_mount()) else {
        return;
    };
    s.line("gcp-auth login").run().success();
    h.configure(|b| b.browser_user = names::DEV_B.into());
    for script in [FULL, READ_ONLY] {
        let ran = wrapped(&with_mounts(script), &s.line("gcp-auth login")).run();
        assert!(
            ran.code == Some(1) && ran.stderr.lines().last().unwrap().contains("can't write"),
            "{ran}"
        );
        assert_eq!(
            s.read("tmp/after/login.json"),
            s.read("hallpass/login.json")
        );
        let token = wrapped(
            &with_mounts(script),
            &s.line("gcp-auth token --force-refresh"),
        )
        .run()
        .line();
        assert_eq!(h.token_owner(&token).unwrap(), names::DEV_A);
    }
}

#[test]
fn without_a_home_there_is_a_token_and_no_file() {
    for_each_client(|client| {
        let mut scene = client.scene();
        let before = scene.sandbox.files("");
        scene.sandbox.unset("HOME").unset("HALLPASS_HOME");
        scene.token(scene.run());
        assert_eq!(scene.sandbox.files(""), before);
    });
}

#[test]
fn a_damaged_cache_is_a_miss() {
    let damages: [fn(&std::path::Path); 5] = [
        |path| fs::write(path, "").unwrap(),
        |path| fs::write(path, &fs::read(path).unwrap()[..60]).unwrap(),
        |path| fs::write(path, [0xff, 0, 0xfe]).unwrap(),
        |path| {
            File::options()
                .write(true)
                .open(path)
                .unwrap()
                .set_len(1 << 30)
                .unwrap()
        },
        |path| {
            fs::remove_file(path)
                .and_then(|()| fs::create_dir(path))
                .unwrap()
        },
    ];
    for_each_client(|client| {
        let (scene, last) = (client.scene(), *client.endpoints.last().unwrap());
        scene.token(scene.run());
        for damage in damages {
            let files = scene.sandbox.files("hallpass/cache");
            files
                .iter()
                .filter(|path| path.extension().unwrap() == "json")
                .for_each(|path| damage(path));
            scene.harness.clear_calls();
            scene.token(scene.run_under(clients::MEMORY_CAP));
            assert_eq!(scene.harness.calls_to(last).len(), 1);
        }
    });
}

#[test]
fn a_lock_is_named_while_its_holder_hangs_and_is_free_once_it_dies() {
    for_each_client(|client| {
        let (mut scene, endpoint) = (client.scene(), client.endpoints[0]);
        scene.harness.fail(endpoint, Fault::Silence, 1);
        let stdin = File::open(scene.sandbox.path("stdin")).unwrap();
        let holder = Group::spawn(
            scene
                .command()
                .stdin(stdin)
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        );
        wait_until("the holder is minting", || {
            !scene.harness.calls_to(endpoint).is_empty()
        });
        holder.signal(nix::sys::signal::Signal::SIGSTOP);

        scene.sandbox.set("HALLPASS_LOCK_TIMEOUT", "0.2");
        let line = scene.run().error();
        assert!(line.contains(".lock"), "{line}");
        drop(holder);
        scene.token(scene.run());
    });
}

#[test]
fn a_clock_that_jumps_either_way_doesnt_trust_the_cache() {
    let Some(_) = tool("faketime") else { return };
    for_each_client(|client| {
        for jump in ["+2h", "-2h"] {
            let (scene, last) = (client.scene(), *client.endpoints.last().unwrap());
            scene.token(scene.run());
            scene.harness.clear_calls();
            let ran = scene.run_under(&at(jump));
            if ran.code == Some(0) {
                scene.token(ran);
                assert_eq!(scene.harness.calls_to(last).len(), 1, "{jump}");
            } else {
                let line = ran.error();
                assert!(line.contains("clock"), "{jump}: {line}");
            }
            scene.token(scene.run());
        }
    });
}

#[test]
fn tfo_on_a_full_disk_says_so_and_keeps_its_var_file_whole() {
    let Some(client) = clients::tfo().filter(|_| can_mount()) else {
        return;
    };
    let scene = client.scene();
    scene.token(scene.run());
    fs::remove_file(scene.sandbox.path("infra/p/.token_metadata")).unwrap();
    let ran = scene.run_under(&with_mounts(&FULL.replace("hallpass", "infra")));
    snapshot!(ran.error(), @"tfo: can't write [HOME]/infra/p/development.local.tfvars: no space left on device; check the folder, its permissions and the free space");
    let var_file = |folder: &str| {
        let path = format!("{folder}/p/development.local.tfvars");
        scene.sandbox.read(path)
    };
    assert_eq!(var_file("tmp/after"), var_file("infra"));
    // A full disk only prevents caching. The command still gets a token.
    scene.clear_cache();
    scene.token(scene.run_under(&with_mounts(FULL)));
}

#[test]
fn tfo_renews_its_var_file_after_the_clock_jumps_either_way() {
    let Some(client) = tool("faketime").and(clients::tfo()) else {
        return;
    };
    for jump in ["+2h", "-2h"] {
        let scene = client.scene();
        let before = scene.token(scene.run());
        wrapped(&at(jump), &scene.sandbox.line("tfo plan"))
            .run()
            .success();
        let var_file = scene.sandbox.read("infra/p/development.local.tfvars");
        assert!(scene.harness.calls_to(Endpoint::Iam).len() > 1, "{jump}");
        assert!(!var_file.contains(&before), "{jump}");
        scene.token(scene.run());
    }
}
