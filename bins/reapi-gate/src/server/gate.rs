//! A running gate, as its owner sees it.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use arc_swap::ArcSwap;
use hallpass_core::{Context, Result};
use tokio::runtime::Runtime;
use tokio::sync::{Notify, watch};

use super::Loaded;
use super::{Phase, Shared, Worker, accept};
use crate::audit::{Log, Sink};
use crate::base::cant_start;
use crate::config::Config;
use crate::metrics::Metrics;

/// A gate that serves on its own threads. Dropping it ends its calls at once and writes their
/// audit rows; [`Gate::stop`] lets them finish first.
pub struct Gate {
    shared: Arc<Shared>,
    path: PathBuf,
    address: SocketAddr,
    workers: usize,
    threads: Vec<JoinHandle<()>>,
}

impl Gate {
    /// Serves the config file at `config` on `listener`, in place of the file's `listen`.
    pub fn start(cx: &Context, config: &Path, listener: TcpListener) -> Result<Self> {
        Self::with_config(cx, config, Config::load(cx, config)?, listener)
    }

    pub(crate) fn with_config(
        cx: &Context,
        path: &Path,
        config: Config,
        listener: TcpListener,
    ) -> Result<Self> {
        let workers = match config.workers {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            count => count as usize,
        };
        let loaded = Loaded::new(cx, config, workers, None)?;
        let audit = Arc::new(Log::new(Sink::open(&loaded.config)?));
        loaded.key_sets.refresh();
        let shared = Arc::new(Shared {
            cx: cx.clone(),
            loaded: ArcSwap::from_pointee(loaded),
            metrics: Arc::new(Metrics::new()),
            audit,
            spent: Mutex::default(),
            phase: watch::Sender::new(Phase::Serving),
            crowded: Notify::new(),
        });
        let mut gate = Self {
            shared: Arc::clone(&shared),
            path: path.to_owned(),
            address: listener.local_addr().map_err(cant_start)?,
            workers,
            threads: Vec::new(),
        };

        let mut inboxes = Vec::new();
        for index in 0..workers {
            let (worker, inbox, arrivals) = Worker::new(index, Arc::clone(&shared));
            gate.spawn("gate-worker", |runtime| worker.run(runtime, arrivals))?;
            inboxes.push(inbox);
        }
        listener.set_nonblocking(true).map_err(cant_start)?;
        gate.spawn("gate-accept", move |runtime| {
            runtime.block_on(accept::run(&shared, listener, inboxes))
        })?;
        Ok(gate)
    }

    fn spawn(&mut self, name: &str, job: impl FnOnce(Runtime) + Send + 'static) -> Result<()> {
        // The runtime is made on its own thread, since the owner's may be inside another.
        let (report, made) = std::sync::mpsc::channel();
        let thread = std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || match crate::net::runtime() {
                Ok(runtime) => {
                    drop(report);
                    job(runtime);
                }
                Err(error) => drop(report.send(error)),
            });
        self.threads.push(thread.map_err(cant_start)?);
        made.recv().map_or(Ok(()), Err)
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Reads the config file again and reopens the audit log. After an error the old config stays.
    pub fn reload(&self) -> Result<()> {
        let shared = &self.shared;
        let old = shared.loaded.load_full();
        let new = Config::load(&shared.cx, &self.path)
            .and_then(|config| Loaded::new(&shared.cx, config, self.workers, Some(&old)))
            .and_then(|loaded| Ok((Sink::open(&loaded.config)?, loaded)));
        shared.metrics.count_reload(new.is_ok());
        let (sink, loaded) = new.inspect_err(|_| {
            // The log may have been rotated all the same.
            if let Ok(sink) = Sink::open(&old.config) {
                shared.audit.reopen(sink);
            }
        })?;
        if (&loaded.config.listen, loaded.config.workers)
            != (&old.config.listen, old.config.workers)
        {
            crate::base::log("warning: `listen` and `workers` change only at a restart");
        }
        shared.audit.reopen(sink);
        loaded.key_sets.refresh();
        shared.loaded.store(Arc::new(loaded));
        Ok(())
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
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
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
