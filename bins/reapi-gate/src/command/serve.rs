//! `reapi-gate serve`: runs the gate. SIGHUP reloads it, and SIGTERM or SIGINT stops it gracefully.

use std::path::Path;

use hallpass_core::{Context, Error, Result};

use super::output::warn;
use crate::base::log;
use crate::server::Gate;

pub(super) fn run(cx: &Context, path: &Path) -> Result<()> {
    raise_open_file_limit();
    let gate = crate::net::runtime()?.block_on(async {
        // Catch signals before accepting calls, so that a signal can't end the process before a
        // call's audit row is written.
        let mut signals = Signals::new().map_err(crate::base::cant_start)?;
        let gate = Gate::open(cx, path, None)?;
        warn(gate.warnings());
        if let Some(address) = gate.admin_address() {
            log(format_args!("admin port on {address}"));
        }
        log(format_args!("listening on {}", gate.address()));
        while signals.next_is_reload().await {
            gate.reload_and_log();
        }
        Ok::<_, Error>(gate)
    })?;
    log("draining");
    gate.stop();
    Ok(())
}

fn raise_open_file_limit() {
    #[cfg(unix)]
    {
        use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
        if let Ok((_, hard)) = getrlimit(RLIMIT_NOFILE) {
            // macOS reports no hard limit, yet refuses more than 10,240.
            let _ = setrlimit(RLIMIT_NOFILE, hard, hard)
                .or_else(|_| setrlimit(RLIMIT_NOFILE, hard.min(10_240), hard));
        }
    }
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 3]);

#[cfg(unix)]
impl Signals {
    fn new() -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::hangup())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    async fn next_is_reload(&mut self) -> bool {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => true,
            _ = terminate.recv() => false,
            _ = interrupt.recv() => false,
        }
    }
}

#[cfg(not(unix))]
struct Signals;

#[cfg(not(unix))]
impl Signals {
    fn new() -> std::io::Result<Self> {
        Ok(Self)
    }

    async fn next_is_reload(&mut self) -> bool {
        let _ = tokio::signal::ctrl_c().await;
        false
    }
}
