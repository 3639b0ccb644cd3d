//! The login in a real Secret Service: gnome-keyring, on a D-Bus session of the test's own.

use hallpass_harness::names;

use super::{gcp_auth, owner, with_browser};
use crate::support::{Run, SecretService, harness, snapshot, tool};

#[test]
fn the_refresh_token_lives_in_the_keychain_and_goes_at_logout() {
    let h = harness();
    h.configure(|b| b.rotate_refresh_tokens = true);
    let Some(mut sandbox) = tool("secret-tool").and_then(|_| with_browser(&h)) else {
        return;
    };
    let Some(service) = SecretService::start(&mut sandbox) else {
        return;
    };
    let in_keychain = || {
        sandbox
            .line("secret-tool search --all service hallpass")
            .run()
            .success()
            .stdout
    };

    gcp_auth(&sandbox, "login").success();
    assert_eq!(owner(&h, &sandbox, "--force-refresh"), names::DEV_A);
    assert_eq!(
        gcp_auth(&sandbox, "status -o json").json()["storage"],
        "keychain"
    );
    let [refresh_token] = &h.refresh_tokens(names::DEV_A)[..] else {
        panic!("one login")
    };
    assert!(in_keychain().contains(refresh_token));
    assert!(
        sandbox
            .files("hallpass")
            .iter()
            .all(|path| !sandbox.read(path).contains(refresh_token))
    );

    gcp_auth(&sandbox, "login").success();
    assert_eq!(in_keychain().matches("secret = ").count(), 1);
    gcp_auth(&sandbox, "logout").success();
    assert_eq!(in_keychain(), "");

    gcp_auth(&sandbox, "login").success();
    drop(service);
    assert_eq!(
        owner(&h, &sandbox, ""),
        names::DEV_A,
        "a cache hit needs no keychain"
    );
    snapshot!(gcp_auth(&sandbox, "token --force-refresh"), @r"
    exit: 1
    --- stderr
    gcp-auth: the keychain can't be used: this session has none; unlock it, or run `HALLPASS_KEYCHAIN=off gcp-auth login`
    ");
}

#[test]
fn without_a_keychain_the_login_is_a_private_file() {
    let h = harness();
    let Some(mut sandbox) = with_browser(&h) else {
        return;
    };
    let nowhere = format!("unix:path={}", sandbox.path("no-bus").display());
    sandbox.set("DBUS_SESSION_BUS_ADDRESS", nowhere);
    // Elsewhere the keychain isn't on D-Bus, and this would reach the user's own.
    if cfg!(target_os = "linux") {
        sandbox.unset("HALLPASS_KEYCHAIN");
    }
    gcp_auth(&sandbox, "login").success();
    assert_eq!(
        gcp_auth(&sandbox, "status -o json").json()["storage"],
        "file"
    );
}
