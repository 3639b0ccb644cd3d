//! A build event service: `events.py`.

use std::net::SocketAddr;

use super::{Daemon, free_address, python};
use crate::support::Sandbox;

pub(crate) struct Events {
    address: SocketAddr,
    daemon: Daemon,
    _sandbox: Sandbox,
}

impl Events {
    pub(crate) fn start() -> Option<Self> {
        let (sandbox, address) = (Sandbox::empty(), free_address());
        let mut command = sandbox.command(python("buildgrid")?);
        command.args(["-c", include_str!("events.py"), &address.to_string()]);
        let mut daemon = Daemon::start(&mut command);
        daemon.wait_for_port(address);
        Some(Self {
            address,
            daemon,
            _sandbox: sandbox,
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("grpc://{}", self.address)
    }

    /// Whether an event of this kind has come, such as `build_finished`.
    pub(crate) fn has(&self, kind: &str) -> bool {
        self.daemon.log().lines().any(|line| line == kind)
    }
}
