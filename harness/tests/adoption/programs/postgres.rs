//! PostgreSQL, which BuildGrid's scheduler needs.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use super::Daemon;
use crate::support::{Ran, Sandbox, skip};

/// The user to run as, since PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// An empty database that listens on a socket in its own folder, and on no port.
pub(super) struct Postgres {
    daemon: Daemon,
    sandbox: Sandbox,
}

impl Postgres {
    pub(super) fn start() -> Option<Self> {
        let (folder, sandbox) = (programs()?, Sandbox::empty());
        let is_root = nix::unistd::geteuid().is_root();
        if is_root {
            std::os::unix::fs::chown(sandbox.home(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let command = |name: &str, args: &str| {
            let mut command = sandbox.command(folder.join(name));
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command.args(args.split(' '));
            command
        };
        let made = command("initdb", "-D data -U grid -A trust -E UTF8 --no-sync").output();
        Ran::from(made.unwrap()).success();
        let mut serve = command("postgres", "-D data -F -c listen_addresses= -k");
        let mut daemon = Daemon::start(serve.arg(sandbox.home()));
        daemon.wait_until("PostgreSQL is ready", |daemon| {
            daemon.log().contains("ready to accept connections")
        });
        Some(Self { daemon, sandbox })
    }

    pub(super) fn url(&self) -> String {
        let folder = self.sandbox.home().display();
        format!("postgresql+psycopg2://grid@/postgres?host={folder}")
    }
}

impl Drop for Postgres {
    /// Its children leave its process group, and its shared memory would outlast a kill.
    fn drop(&mut self) {
        self.daemon.group.signal(Signal::SIGQUIT);
        self.daemon.group.wait();
    }
}

/// The folder of the server's programs, which Debian keeps off `PATH`.
fn programs() -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter();
    let debian = versions.flatten().flatten();
    debian
        .map(|version| version.path().join("bin/initdb"))
        .chain(which::which("initdb"))
        .find(|initdb| initdb.exists())
        .and_then(|initdb| initdb.parent().map(Path::to_owned))
        .or_else(|| skip("postgres"))
}
