//! Starting the outside servers, on loopback.

mod buildgrid;
mod envoy;
mod events;
mod postgres;

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub(super) use buildgrid::BuildGrid;
pub(super) use envoy::Envoy;
pub(super) use events::Events;
use tempfile::NamedTempFile;

use crate::support::{Group, skip, tools_folder, wait_until};

/// The Python that `scripts/tools` installed `program` for, with that program's libraries.
pub(super) fn python(program: &str) -> Option<PathBuf> {
    let path = tools_folder().join(format!("python/{program}/bin/python"));
    path.exists().then_some(path).or_else(|| skip(program))
}

/// A port for a program that can't report one of its own choice.
fn free_address() -> SocketAddr {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    listener.local_addr().unwrap()
}

/// A running server. Dropping it kills it, and shows its log if the test failed.
struct Daemon {
    group: Group,
    log: NamedTempFile,
}

impl Daemon {
    fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(&log).unwrap();
        command.stdin(Stdio::null());
        let group = Group::spawn(command.stdout(output()).stderr(output()));
        Self { group, log }
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, mut ready: impl FnMut(&Self) -> bool) {
        wait_until(what, || {
            let ended = self.group.child.try_wait().unwrap();
            assert!(ended.is_none(), "it ended before {what}");
            ready(self)
        });
    }

    #[track_caller]
    fn wait_for_port(&mut self, address: SocketAddr) {
        self.wait_until("it listens", |_| TcpStream::connect(address).is_ok());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(20).collect();
            tail.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}
