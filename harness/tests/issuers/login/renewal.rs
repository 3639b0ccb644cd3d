//! A stored login: how it is kept, renewed and ended. The provider rotates every refresh token,
//! and ends a login whose token is spent twice.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use super::company::Provider;
use super::{forget_tokens, helper, last_words, logins, not_renewed, renewed};
use crate::support::SecretService;
use crate::support::gate::payload;
use crate::support::{Run, Sandbox, snapshot, tool, wrapped};
use crate::{READS, ask, get, token, token_in, verbs};

fn record(machine: &Sandbox) -> Value {
    serde_json::from_str(&machine.read(&logins(machine)[0])).unwrap()
}

#[test]
fn a_rotated_refresh_token_survives_fifty_helpers_at_once() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    helper(&machine, "login").success();
    let path = &logins(&machine)[0];
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let before = machine.read(path);
    provider.events();

    // The callers use three token caches, so three of them must renew the login. Only the login's
    // lock keeps them from doing that at once.
    provider.home.write("delay", "300");
    let start = std::sync::Barrier::new(50);
    let tokens: BTreeSet<_> = std::thread::scope(|threads| {
        let one = |n: u32| {
            let mut command = machine.line("bazel-credhelper get");
            command.env("XDG_CACHE_HOME", machine.path(format!(".cache/{}", n % 3)));
            let start = &start;
            threads.spawn(move || {
                start.wait();
                token_in(ask(&command))
            })
        };
        let running: Vec<_> = (0..50).map(one).collect();
        running.into_iter().map(|one| one.join().unwrap()).collect()
    });
    assert_eq!(tokens.len(), 3);
    assert_eq!(provider.events(), ["refresh_token"; 3]);

    let last = renewed(&machine);
    assert_eq!((verbs(&last), token(&machine)), (READS.to_owned(), last));
    assert_eq!(provider.events(), ["refresh_token"]);

    // Restore an old refresh token, to show what would have happened if a caller had used one
    // twice.
    machine.write(path, before);
    snapshot!(not_renewed(&machine), @"bazel-credhelper: your login at http://127.0.0.1:[PORT] has expired or was revoked: 400 invalid_grant (grant request is invalid); run `bazel-credhelper login http://127.0.0.1:[PORT]`");
    assert_eq!(provider.events(), ["revoked", "invalid_grant"]);
}

#[test]
fn a_login_outlasts_a_slow_or_absent_provider_but_not_the_persons_removal() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let mut machine = cell.machine("dev-a");
    // The delay is over half of the timeout, at which point other kinds of request would be
    // retried.
    provider.home.write("delay", "6200");
    machine.set("HALLPASS_HTTP_TIMEOUT", "12");
    helper(&machine, "login").success();
    assert_eq!(provider.events(), ["authorization_code", "refresh_token"]);
    provider.home.write("delay", "0");

    provider.home.write("down", "/token");
    assert!(not_renewed(&machine).contains("/token answered 503"));
    provider.home.write("down", "");
    assert_eq!(payload(&renewed(&machine))["sub"], "dev-a");

    provider.home.write("removed", "dev-a");
    assert!(not_renewed(&machine).contains("has expired or was revoked"));
}

#[test]
fn a_login_is_for_one_gate_and_each_is_ended_alone() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let (first, second) = (provider.cell(), provider.cell());
    let mut machine = first.machine("dev-a");
    helper(&machine, "login").success();
    token(&machine);

    // The other gate has the same provider and client, and would take the token.
    machine.set("GF_REAPI_EXCHANGE_URL", second.url());
    let advice = format!("; run `bazel-credhelper login {}`", second.url());
    assert!(get(&machine).error().ends_with(&advice));
    assert_eq!(machine.read(&second.gate.audit_path), "");
    snapshot!(last_words(&helper(&machine, "logout")), @"0 No login was stored for http://127.0.0.1:[PORT]. Cleared cached tokens.");

    // Given a cache's address, `login` uses the exchange of that cache's route. Given a gate's URL,
    // it uses only that gate.
    helper(&machine, "login gf-reapi-cell.gf-rbe.svc").success();
    token(&machine);
    let again = helper(&machine, &format!("login {}/", first.url()));
    assert!(again.stderr.starts_with(&format!("{} takes", first.url())));
    snapshot!(last_words(&again), @"0 note: no route here leads to http://127.0.0.1:[PORT]; in a workspace that needs one, run `bazel-credhelper setup http://127.0.0.1:[PORT]`");
    assert_eq!(logins(&machine).len(), 2);

    helper(&machine, &format!("logout {}", second.url())).success();
    assert!(get(&machine).error().ends_with(&advice));
    machine.set("GF_REAPI_EXCHANGE_URL", first.url());
    token(&machine);

    // With no cell configured, it ends them all, whether or not the provider can be told.
    provider.home.write("down", "/token/revocation");
    machine.unset("GF_REAPI_EXCHANGE_URL");
    snapshot!(helper(&machine, "logout").error(), @"bazel-credhelper: logged out of http://127.0.0.1:[PORT] here, but the refresh token may still work: http://127.0.0.1:[PORT]/token/revocation answered 503 (Service Unavailable); end the session at your provider");
    assert!(logins(&machine).is_empty());
}

#[test]
fn a_logins_file_reads_as_people_save_it_and_a_damaged_one_changes_no_identity() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    helper(&machine, "login").success();
    let path = &logins(&machine)[0];
    let saved = format!("\u{feff}{}", machine.read(path).replace('\n', "\r\n"));
    machine.write(path, saved.replace(": 1", ": \"1\""));
    renewed(&machine);

    let whole = machine.read(path);
    let secret = record(&machine)["refresh_token"].clone();
    let errors = [
        whole.replace("\"version\": 1", "\"version\": 2"),
        whole.replace("\"dev-a\"", "\"dev-b\""),
        whole[..whole.len() - 4].to_owned(),
    ]
    .map(|text| {
        machine.write(path, text);
        not_renewed(&machine)
    });
    assert!(!errors.concat().contains(secret.as_str().unwrap()));
    snapshot!(errors.join("\n"), @r"
    bazel-credhelper: [HOME]/.config/hallpass/cells/[HEX].json has format version 2, and this release reads version 1; upgrade Hallpass
    bazel-credhelper: your login at http://127.0.0.1:[PORT] was renewed for another person; run `bazel-credhelper login http://127.0.0.1:[PORT]`
    bazel-credhelper: [HOME]/.config/hallpass/cells/[HEX].json is not valid JSON: EOF while parsing a value at line 16 column 13; run `bazel-credhelper logout`, then log in again
    ");
    assert_eq!(helper(&machine, "logout").code, Some(1));
    assert!(logins(&machine).is_empty());
}

#[test]
fn the_refresh_token_rotates_in_the_keychain_and_goes_at_logout() {
    let Some(provider) = tool("secret-tool").and_then(|_| Provider::start()) else {
        return;
    };
    let cell = provider.cell();
    let mut machine = cell.machine("dev-a");
    let Some(_service) = SecretService::start(&mut machine) else {
        return;
    };
    let secrets = || {
        let search = machine.line("secret-tool search --all service hallpass");
        let found = search.run().success().stdout;
        let lines = found.lines().filter(|line| line.starts_with("secret = "));
        lines.map(str::to_owned).collect::<Vec<_>>()
    };
    for _ in 0..2 {
        let said = last_words(&helper(&machine, "login"));
        assert!(said.ends_with("kept in the OS keychain."), "{said}");
    }
    let before = secrets();
    renewed(&machine);
    let after = secrets();
    assert!(before.len() == 1 && after.len() == 1 && before != after);
    assert_eq!(record(&machine)["refresh_token"], Value::Null);

    helper(&machine, "logout").success();
    assert!(secrets().is_empty());
    assert_eq!(provider.events().pop().unwrap(), "revoked");
}

#[test]
fn a_login_outlasts_a_stranger_s_attempt_a_full_disk_and_an_absent_gate() {
    let Some(provider) = Provider::start() else {
        return;
    };
    let cell = provider.cell();
    let machine = cell.machine("dev-a");
    helper(&machine, "login").success();

    let seller = cell.machine("seller");
    let mut login = machine.line("bazel-credhelper login");
    login.env("BROWSER", seller.path("bin/browser"));
    assert!(last_words(&login.run()).contains("403 access_denied"));
    assert_eq!(payload(&renewed(&machine))["sub"], "dev-a");

    forget_tokens(&machine);
    provider.events();
    let no_room = ["sh", "-c", r#"trap '' XFSZ; ulimit -f 0; exec "$@""#, "-"];
    let error = ask(&wrapped(&no_room, &machine.line("bazel-credhelper get"))).error();
    assert!(
        error.contains("the login can't be renewed: can't write"),
        "{error}"
    );
    assert_eq!(provider.events(), [""; 0]);

    cell.gate.stop();
    not_renewed(&machine);
    assert_eq!(provider.events(), ["refresh_token"]);
}
