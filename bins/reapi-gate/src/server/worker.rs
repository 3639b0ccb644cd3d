//! A thread with its own event loop. A connection, its calls and their upstream connections all
//! stay on one, so forwarding a call wakes no other thread.

use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::{Phase, Port, Shared, connection};
use crate::audit::Batch;
use crate::proxy::WorkerContext;

pub(super) struct Worker {
    pub(super) context: WorkerContext,
    pub(super) shared: Arc<Shared>,
    pub(super) port: Arc<Port>,
    connections: AtomicUsize,
}

/// The way to hand a worker a connection.
pub(super) struct Inbox {
    worker: Arc<Worker>,
    sender: UnboundedSender<Arrival>,
}

/// A connection, which counts as open until its `OpenConnection` is dropped.
pub(super) struct Arrival(TcpStream, IpAddr, OpenConnection);

struct OpenConnection(Arc<Worker>);

impl Inbox {
    pub(super) fn load(&self) -> usize {
        self.worker.connections.load(Relaxed)
    }

    pub(super) fn send(&self, stream: TcpStream, peer: IpAddr) {
        self.worker.connections.fetch_add(1, Relaxed);
        self.worker.port.connections.inc();
        let _ = self.sender.send(Arrival(
            stream,
            peer,
            OpenConnection(Arc::clone(&self.worker)),
        ));
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
        self.0.port.connections.dec();
    }
}

impl Worker {
    pub(super) fn new(
        index: usize,
        shared: Arc<Shared>,
        port: Arc<Port>,
    ) -> (Arc<Self>, Inbox, UnboundedReceiver<Arrival>) {
        let metrics = Arc::clone(&shared.metrics);
        let context = WorkerContext {
            index,
            cx: shared.cx.clone(),
            metrics: Arc::clone(&metrics),
            audit: Batch::new(Arc::clone(&shared.audit), move |decision| {
                metrics.count_request(decision)
            }),
        };
        let worker = Arc::new(Self {
            context,
            shared,
            port,
            connections: AtomicUsize::new(0),
        });
        let (sender, arrivals) = mpsc::unbounded_channel();
        (Arc::clone(&worker), Inbox { worker, sender }, arrivals)
    }

    pub(super) fn run(self: Arc<Self>, runtime: Runtime, arrivals: UnboundedReceiver<Arrival>) {
        let flusher = Arc::clone(&self);
        runtime.spawn(async move { flusher.context.audit.keep_flushing().await });
        runtime.block_on(async {
            tokio::select! {
                () = self.shared.reached(Phase::Stopped) => {}
                () = self.serve_and_drain(arrivals) => {}
            }
        });
        // This drops the calls that are left, which adds their rows. It doesn't wait for a name
        // lookup that hangs.
        runtime.shutdown_background();
        self.context.audit.flush();
    }

    async fn serve_and_drain(&self, mut arrivals: UnboundedReceiver<Arrival>) {
        while let Some(Arrival(stream, peer, open)) = arrivals.recv().await {
            tokio::spawn(async move {
                let open = open;
                connection::serve(&open.0, stream, peer).await;
            });
        }
        let closed = async {
            while self.connections.load(Relaxed) > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let limit = Duration::from_secs(self.shared.loaded.load().config.drain_seconds.into());
        let _ = tokio::time::timeout(limit, closed).await;
    }
}
