//! Whatever hangs, the helper reports the cause before Bazel's 10 s timeout.

use std::fs::File;

use hallpass_harness::{CellOptions, Endpoint, Fault, Identity};

use super::{CELL, get, request};
use crate::support::{Run, Sandbox, harness, snapshot, wrapped};
use crate::support::{SecretService, with_browser};

/// The error of a helper that is killed after 10 s, as Bazel would kill it.
fn error_within_bazels_limit(sandbox: &Sandbox) -> String {
    let helper = wrapped(
        &["timeout", "-s", "KILL", "10"],
        &sandbox.line("bazel-credhelper get"),
    );
    helper.run_with(request(CELL)).error()
}

#[test]
fn the_network() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    h.fail_always(Endpoint::Exchange, Fault::Silence);
    snapshot!(error_within_bazels_limit(&Sandbox::new(&h, Identity::GithubMain)), @"bazel-credhelper: http://127.0.0.1:[PORT]/v1/token/exchange didn't answer in time; check the address, the network and any proxy, then try again");
}

#[test]
fn a_lock() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let sandbox = Sandbox::new(&h, Identity::GithubMain);
    get(&sandbox, CELL).success();
    let [entry, lock] = &sandbox.files("hallpass/cache")[..] else {
        panic!("one entry and its lock")
    };
    std::fs::remove_file(entry).unwrap();
    let held = File::open(lock).unwrap();
    held.lock().unwrap();
    snapshot!(error_within_bazels_limit(&sandbox), @"bazel-credhelper: timed out waiting for the lock [HOME]/hallpass/cache/[HEX].lock; another process holds it: let that finish or stop it, then try again");
}

#[test]
fn a_program() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox.set("GF_REAPI_ID_TOKEN_COMMAND", "sleep 600");
    snapshot!(error_within_bazels_limit(&sandbox), @"bazel-credhelper: sleep didn't finish in time; run it by hand to see what it waits for");
}

#[test]
fn the_keychain() {
    let h = harness();
    h.start_cell(&CellOptions::default()).unwrap();
    let Some(mut sandbox) = with_browser(&h) else {
        return;
    };
    let Some(keychain) = SecretService::start(&mut sandbox) else {
        return;
    };
    sandbox.line("gcp-auth login").run().success();
    std::fs::remove_dir_all(sandbox.path("hallpass/cache")).unwrap();
    keychain.hang();
    snapshot!(error_within_bazels_limit(&sandbox), @"bazel-credhelper: the keychain can't be used: it didn't answer in time; unlock it, or run `HALLPASS_KEYCHAIN=off gcp-auth login`");
}
