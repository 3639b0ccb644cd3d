//! `Harness`, which starts the mocks, configures them and reports the calls that they got.

mod aws;
mod credentials;
mod environment;
mod github;
mod gitlab;
mod google;
mod jwt;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use hallpass_core::internal::files;
use tokio::net::TcpSocket;

use crate::cell::{Cell, CellOptions};
use crate::mocks::issuer::Issuer;
use crate::plumbing::behavior::Behavior;
use crate::plumbing::fault::{Fault, Faults};
use crate::plumbing::log::Call;
use crate::plumbing::{Background, Endpoint, lock};
use crate::router::{self, MockState};

pub use credentials::SubjectSource;
pub use environment::{Environment, Identity};

/// The running mocks. They stop when this is dropped.
pub struct Harness {
    /// Declared first, so that the gate is dropped before the server that it fetches keys from.
    cell: OnceLock<Cell>,
    world: Arc<Mutex<MockState>>,
    address: SocketAddr,
    /// A reserved port that refuses connections. Identities that don't run on a VM get it as the
    /// address of the metadata server, so that their probe fails.
    closed_port: TcpSocket,
    _server: Background,
}

impl Harness {
    /// Starts every HTTP mock on one free loopback port.
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let address = listener.local_addr()?;
        let closed_port = TcpSocket::new_v4()?;
        closed_port.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        // Generating the key is slow, so do it now and not while a client waits for a reply.
        Issuer::Google.key();
        let world = Arc::new(Mutex::new(MockState::new(format!("http://{address}"))));
        let server = router::start(listener, Arc::clone(&world))?;
        Ok(Self {
            cell: OnceLock::new(),
            world,
            address,
            closed_port,
            _server: server,
        })
    }

    /// Starts this harness's one cell. An [`environment`](Self::environment) that is made
    /// afterwards points at it.
    pub fn start_cell(&self, options: &CellOptions) -> io::Result<&Cell> {
        if self.cell.get().is_some() {
            return Err(io::Error::new(
                io::ErrorKind::AlreadyExists,
                "this harness has a cell already",
            ));
        }
        let cell = Cell::start(&self.url(""), options, |cache| {
            router::before_cache(&self.world, cache)
        })?;
        let cell = self.cell.get_or_init(|| cell);
        self.world().gate = Some(cell.address());
        Ok(cell)
    }

    /// Where the mocks listen. It is also the value of `GCE_METADATA_HOST` on a VM.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// Changes how the mocks answer from now on.
    pub fn configure(&self, change: impl FnOnce(&mut Behavior)) {
        change(&mut self.world().behavior);
    }

    /// Gives new tokens from `endpoint` exactly this life. See [`Behavior::lifetimes`].
    pub fn set_lifetime(&self, endpoint: Endpoint, lifetime: Duration) {
        self.world().behavior.lifetimes.insert(endpoint, lifetime);
    }

    /// Adds `delay` to every call to `endpoint`, to simulate latency. See [`Behavior::delays`].
    pub fn set_delay(&self, endpoint: Endpoint, delay: Duration) {
        self.world().behavior.delays.insert(endpoint, delay);
    }

    /// Fails the next `count` calls to `endpoint`, after any faults that are already waiting.
    pub fn fail(&self, endpoint: Endpoint, fault: Fault, count: u32) {
        self.world().faults.add(endpoint, fault, Some(count));
    }

    /// Fails every call to `endpoint` until [`clear_faults`](Self::clear_faults).
    pub fn fail_always(&self, endpoint: Endpoint, fault: Fault) {
        self.world().faults.add(endpoint, fault, None);
    }

    /// Forgets the faults that haven't happened yet.
    pub fn clear_faults(&self) {
        self.world().faults = Faults::default();
    }

    /// Every call so far, oldest first. A call is recorded before its reply is sent. Of the
    /// gRPC calls, only those that got an injected fault are recorded.
    pub fn calls(&self) -> Vec<Call> {
        self.world().log.calls.clone()
    }

    /// The calls to one endpoint.
    pub fn calls_to(&self, endpoint: Endpoint) -> Vec<Call> {
        let world = self.world();
        world
            .log
            .calls
            .iter()
            .filter(|call| call.endpoint == endpoint)
            .cloned()
            .collect()
    }

    /// Forgets the calls so far.
    pub fn clear_calls(&self) {
        self.world().log.calls.clear();
    }

    /// Also appends each call to a file, as a line of JSON.
    pub fn log_to(&self, path: &Path) -> io::Result<()> {
        self.world().log.file = Some(
            files::private_options()
                .create(true)
                .append(true)
                .open(path)?,
        );
        Ok(())
    }

    /// Every token, code, key and secret value that the harness has made or been given.
    pub fn issued_secrets(&self) -> Vec<String> {
        self.world().issued.all()
    }

    fn world(&self) -> MutexGuard<'_, MockState> {
        lock(&self.world)
    }
}

impl std::fmt::Debug for Harness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Harness")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
