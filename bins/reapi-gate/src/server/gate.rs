//! Starting, reloading and stopping a gate.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use arc_swap::ArcSwap;
use hallpass_core::{Context, Error, ErrorKind, Result};
use prometheus_client::metrics::gauge::Gauge;
use tokio::runtime::Runtime;
use tokio::sync::{Notify, watch};

use super::accept;
use super::event_loop::EventLoop;
use super::loaded::LoadedConfig;
use super::shared::{Phase, Port, Shared};
use super::watched::WatchedFiles;
use super::worker::Worker;
use crate::audit::{Log, Sink};
use crate::base::cant_start;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::net;
use crate::store::OpenFolders;

/// The listen backlog: how many connections the kernel queues while the gate is busy. The standard
/// library's is 128.
const BACKLOG: i32 = 4096;

/// A gate that serves on its own threads, and reloads when its files change. Dropping it ends its
/// calls at once and writes their audit rows; [`Gate::stop`] lets them finish first.
pub struct Gate {
    shared: Arc<Shared>,
    address: SocketAddr,
    admin_address: Option<SocketAddr>,
    /// The gate's threads, each with the phase in which it ends.
    threads: Vec<(Phase, JoinHandle<()>)>,
}

impl Gate {
    /// Serves the config file at `config` on `listener`, in place of the file's `listen`.
    pub fn start(cx: &Context, config: &Path, listener: TcpListener) -> Result<Self> {
        Self::open(cx, config, Some(listener))
    }

    /// Like [`Self::start`], but without a `listener` it binds the config's `listen` address.
    pub(crate) fn open(cx: &Context, path: &Path, listener: Option<TcpListener>) -> Result<Self> {
        let mut watched = WatchedFiles::default();
        let config = watched.load(cx, path)?;
        let listener = listener.map_or_else(|| bind("listen", &config.listen), Ok)?;
        let admin = (config.admin_listen.as_ref()).map(|address| bind("admin_listen", address));
        let admin = admin.transpose()?;
        let shared = Arc::new(share(cx, path, config, watched)?);
        let address = |listener: &TcpListener| listener.local_addr().map_err(cant_start);
        let mut gate = Self {
            shared: Arc::clone(&shared),
            address: address(&listener)?,
            admin_address: admin.as_ref().map(address).transpose()?,
            threads: Vec::new(),
        };
        gate.serve(listener, false)?;
        if let Some(admin) = admin {
            gate.serve(admin, true)?;
        }
        gate.spawn("gate-watch", Phase::Draining, net::timers, move |runtime| {
            runtime.block_on(shared.follow_files())
        })?;
        Ok(gate)
    }

    fn serve(&mut self, listener: TcpListener, is_admin: bool) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let (workers, connections) = match is_admin {
            true => (1, Gauge::default()),
            false => (shared.workers, shared.metrics.connections.clone()),
        };
        let port = Arc::new(Port {
            is_admin,
            connections,
            crowded: Notify::new(),
        });
        let mut inboxes = Vec::new();
        for index in 0..workers {
            let worker = Worker::new(index, Arc::clone(&shared), Arc::clone(&port));
            let (event_loop, inbox) = EventLoop::new(worker);
            self.spawn("gate-worker", port.closes_at(), net::runtime, |runtime| {
                event_loop.run(runtime)
            })?;
            inboxes.push(inbox);
        }
        listener.set_nonblocking(true).map_err(cant_start)?;
        self.spawn(
            "gate-accept",
            port.closes_at(),
            net::runtime,
            move |runtime| runtime.block_on(accept::run(&shared, &port, listener, inboxes)),
        )
    }

    fn spawn(
        &mut self,
        name: &str,
        ends_at: Phase,
        runtime: fn() -> Result<Runtime>,
        job: impl FnOnce(Runtime) + Send + 'static,
    ) -> Result<()> {
        // The runtime is built on the new thread, since the calling thread may be inside another
        // runtime.
        let (report, made) = std::sync::mpsc::channel();
        let thread =
            std::thread::Builder::new()
                .name(name.to_owned())
                .spawn(move || match runtime() {
                    Ok(runtime) => {
                        drop(report);
                        job(runtime);
                    }
                    Err(error) => drop(report.send(error)),
                });
        self.threads.push((ends_at, thread.map_err(cant_start)?));
        made.recv().map_or(Ok(()), Err)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where it serves health and metrics, if the config has `admin_listen`.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
    }

    /// Reads the config file again and reopens the audit log. After an error the old config stays.
    pub fn reload(&self) -> Result<()> {
        self.shared.reload()
    }

    /// Reloads, and logs the result.
    pub(crate) fn reload_and_log(&self) {
        self.shared.report(self.reload());
    }

    /// Takes no new calls, gives those in flight `drain_seconds` to finish, and returns when every
    /// audit row is written.
    pub fn stop(mut self) {
        self.end(Phase::Draining);
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.shared.loaded.load().config.warnings()
    }

    fn end(&mut self, phase: Phase) {
        self.shared.phase.send_replace(phase);
        for (_, thread) in self
            .threads
            .extract_if(.., |(ends_at, _)| *ends_at <= phase)
        {
            let _ = thread.join();
        }
    }
}

fn bind(key: &str, address: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).map_err(|error| {
        Error::new(
            ErrorKind::Io,
            format!("can't listen on {address}: {error}"),
            format!("change `{key}`, or stop what has the port"),
        )
    })?;
    let _ = socket2::SockRef::from(&listener).listen(BACKLOG);
    Ok(listener)
}

fn share(cx: &Context, path: &Path, config: Config, watched: WatchedFiles) -> Result<Shared> {
    let workers = match config.workers {
        0 => std::thread::available_parallelism().map_or(1, usize::from),
        count => count as usize,
    };
    let loaded = LoadedConfig::new(cx, config, workers, None)?;
    let audit = Arc::new(Log::new(Sink::open(&loaded.config)?));
    let folders = OpenFolders::default();
    loaded.open_stores(&folders)?;
    loaded.key_sets.refresh();
    Ok(Shared {
        cx: cx.clone(),
        path: path.to_owned(),
        workers,
        has_admin_port: loaded.config.admin_listen.is_some(),
        watched: Mutex::new(watched),
        loaded: ArcSwap::from_pointee(loaded),
        metrics: Arc::new(Metrics::new()),
        audit,
        folders,
        spent: Mutex::default(),
        phase: watch::Sender::new(Phase::Serving),
    })
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.end(Phase::Stopped);
        if let lost @ 1.. = self.shared.audit.backlog() {
            crate::base::log(format_args!(
                "{lost} bytes of audit rows could not be written"
            ));
        }
    }
}

impl std::fmt::Debug for Gate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gate")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
