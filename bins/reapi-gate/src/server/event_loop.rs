//! A worker thread's event loop, and the channel on which it is handed new connections.

use std::net::{IpAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::connection;
use super::shared::Phase;
use super::worker::Worker;

/// The accepting thread's end of the channel.
pub(super) struct Inbox {
    worker: Arc<Worker>,
    sender: UnboundedSender<Accepted>,
}

pub(super) struct EventLoop {
    worker: Arc<Worker>,
    receiver: UnboundedReceiver<Accepted>,
}

/// A new connection and its peer's address.
struct Accepted(TcpStream, IpAddr, OpenConnection);

/// Counts as one connection of a worker and of its port until it is dropped.
struct OpenConnection(Arc<Worker>);

impl Inbox {
    /// How many connections the worker has.
    pub(super) fn load(&self) -> usize {
        self.worker.connections.load(Relaxed)
    }

    pub(super) fn send(&self, stream: TcpStream, peer: IpAddr) {
        self.worker.connections.fetch_add(1, Relaxed);
        self.worker.port.connections.inc();
        let open = OpenConnection(Arc::clone(&self.worker));
        let _ = self.sender.send(Accepted(stream, peer, open));
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
        self.0.port.connections.dec();
    }
}

impl EventLoop {
    pub(super) fn new(worker: Worker) -> (Self, Inbox) {
        let (worker, (sender, receiver)) = (Arc::new(worker), mpsc::unbounded_channel());
        let inbox = Inbox {
            worker: Arc::clone(&worker),
            sender,
        };
        (Self { worker, receiver }, inbox)
    }

    /// Blocks until the inbox is dropped and the connections have drained, or the gate is stopped.
    pub(super) fn run(self, runtime: Runtime) {
        let (worker, flusher) = (Arc::clone(&self.worker), Arc::clone(&self.worker));
        runtime.spawn(async move { flusher.context.audit.keep_flushing().await });
        runtime.block_on(async {
            tokio::select! {
                () = worker.shared.reached(Phase::Stopped) => {}
                () = self.serve_and_drain() => {}
            }
        });
        // This drops the remaining calls, which makes them add their audit rows. It doesn't wait
        // for a DNS lookup that hangs.
        runtime.shutdown_background();
        worker.context.audit.flush();
    }

    async fn serve_and_drain(mut self) {
        while let Some(Accepted(stream, peer, open)) = self.receiver.recv().await {
            tokio::spawn(async move {
                // The task must own the whole guard, and not only its field.
                let open = open;
                connection::serve(&open.0, stream, peer).await;
            });
        }
        let Worker {
            connections,
            shared,
            ..
        } = &*self.worker;
        let closed = async {
            while connections.load(Relaxed) > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let limit = Duration::from_secs(shared.loaded.load().config.drain_seconds.into());
        let _ = tokio::time::timeout(limit, closed).await;
    }
}
