//! The login in a real Secret Service: gnome-keyring, on a D-Bus session of the test's own.

use std::io::Write;
use std::process::Stdio;

use hallpass_harness::names;
use nix::sys::signal::Signal;

use super::{gcp_auth, owner, with_browser};
use crate::support::{Group, Run, Sandbox, harness, snapshot, tool, wait_until};

pub(crate) struct SecretService {
    keyring: Group,
    _bus: Group,
}

impl SecretService {
    /// Starts an unlocked keyring, and points the sandbox at it.
    pub(crate) fn start(sandbox: &mut Sandbox) -> Option<Self> {
        if !cfg!(target_os = "linux") {
            return crate::support::skip("Linux, where the keychain is on D-Bus");
        }
        for name in ["dbus-daemon", "dbus-send", "gnome-keyring-daemon"] {
            tool(name)?;
        }
        let address = format!("unix:path={}", sandbox.path("bus").display());
        // No service folders, so the bus starts nothing by itself.
        let config = format!(
            "<busconfig><type>session</type><listen>{address}</listen><policy context='default'>\
             <allow send_destination='*'/><allow receive_sender='*'/><allow own='*'/></policy></busconfig>"
        );
        sandbox.write("bus.conf", config);
        let runtime = sandbox.path("tmp");
        sandbox
            .set("DBUS_SESSION_BUS_ADDRESS", address)
            .set("XDG_RUNTIME_DIR", runtime)
            .unset("HALLPASS_KEYCHAIN");
        let bus = Group::spawn(
            sandbox
                .line("dbus-daemon --config-file=bus.conf --nofork")
                .stderr(Stdio::null()),
        );
        wait_until("the bus listens", || sandbox.path("bus").exists());

        let mut command =
            sandbox.line("gnome-keyring-daemon --foreground --unlock --components=secrets");
        let mut keyring = Group::spawn(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        );
        keyring
            .child
            .stdin
            .take()
            .unwrap()
            .write_all(b"password")
            .unwrap();
        let ask = "dbus-send --session --print-reply --dest=org.freedesktop.secrets /org/freedesktop/secrets \
                   org.freedesktop.Secret.Service.ReadAlias string:default";
        wait_until("the keyring is ready", || {
            sandbox.line(ask).run().stdout.contains("/collection/")
        });
        Some(Self { keyring, _bus: bus })
    }

    /// Makes every call wait, as a locked keychain does.
    pub(crate) fn hang(&self) {
        self.keyring.signal(Signal::SIGSTOP);
    }
}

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
