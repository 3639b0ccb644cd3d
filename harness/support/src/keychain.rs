//! A real Secret Service: gnome-keyring, on a D-Bus session of its own.

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::{Group, Run, Sandbox, tool, wait_until};

pub struct SecretService {
    keyring: Group,
    _bus: Group,
}

impl SecretService {
    /// Starts an unlocked keyring, and points the sandbox at it.
    pub fn start(sandbox: &mut Sandbox) -> Option<Self> {
        if !cfg!(target_os = "linux") {
            return crate::skip("Linux, where the keychain is on D-Bus");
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
    pub fn hang(&self) {
        self.keyring.signal(Signal::SIGSTOP);
    }
}
