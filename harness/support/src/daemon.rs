//! Real servers on loopback.

use std::fs::File;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::process::{Group, wait_until};
use crate::sandbox::Sandbox;

/// A real server with a home of its own, where its output is in `log`. Dropping it ends its
/// process group.
pub struct Daemon {
    pub address: SocketAddr,
    pub group: Group,
    pub sandbox: Sandbox,
}

impl Daemon {
    /// Starts the command that `prepare` makes for a free port, and waits until it listens.
    pub fn start(prepare: impl FnOnce(&Sandbox, u16) -> Command) -> Self {
        let sandbox = Sandbox::empty();
        let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = free.local_addr().unwrap();
        let mut command = prepare(&sandbox, address.port());
        let log = File::create(sandbox.path("log")).unwrap();
        command.stdin(Stdio::null());
        command.stdout(log.try_clone().unwrap()).stderr(log);
        drop(free);
        let mut group = Group::spawn(&mut command);
        wait_until("the server listens", || {
            let is_alive = group.child.try_wait().unwrap().is_none();
            assert!(is_alive, "{}", sandbox.read("log"));
            TcpStream::connect(address).is_ok()
        });
        Self {
            address,
            group,
            sandbox,
        }
    }
}
