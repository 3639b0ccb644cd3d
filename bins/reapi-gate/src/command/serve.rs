//! `reapi-gate serve`: a gate that follows signals.

use std::net::TcpListener;
use std::path::Path;

use hallpass_core::{Context, Error, ErrorKind, Result};

use crate::config::Config;
use crate::server::Gate;

/// Connections that the kernel holds while the gate is busy. The standard library asks for 128.
const BACKLOG: i32 = 4096;

pub(super) fn run(cx: &Context, path: &Path) -> Result<()> {
    let config = Config::load(cx, path)?;
    raise_open_file_limit();
    let listener = TcpListener::bind(&config.listen).map_err(|error| {
        let cause = format!("can't listen on {}: {error}", config.listen);
        Error::new(
            ErrorKind::Io,
            cause,
            "change `listen`, or stop what has the port",
        )
    })?;
    let _ = socket2::SockRef::from(&listener).listen(BACKLOG);
    let gate = crate::net::runtime()?.block_on(async {
        // Before the first call is taken, so that no signal can lose its row.
        let mut signals = Signals::new().map_err(crate::base::cant_start)?;
        let gate = Gate::with_config(cx, path, config, listener)?;
        super::warn(gate.warnings());
        crate::base::log(format_args!("listening on {}", gate.address()));
        while signals.next_is_reload().await {
            match gate.reload() {
                Ok(()) => {
                    super::warn(gate.warnings());
                    crate::base::log(format_args!("reloaded {}", path.display()));
                }
                Err(error) => crate::base::log(format_args!("keeping the old config: {error}")),
            }
        }
        Ok::<_, Error>(gate)
    })?;
    crate::base::log("draining");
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
