//! One worker's connections to every address of a backend, and the choice between them.
//!
//! A call goes only where a connection is ready, so it never waits for an address that is down
//! while another is up. Connecting happens beside the calls, and always straight after a lookup:
//! an address that a name once had may by now be another tenant's backend.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::SendRequest;
use tokio::sync::Notify;

use super::server::{Address, STEP_TIME, Server};
use crate::base::{lock, log};
use crate::net::socket::MAX_STREAMS;

/// How often a name is looked up while calls come.
const LOOKUP_PERIOD: Duration = Duration::from_secs(5);
/// How often an address without a connection is tried while others take the calls.
const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// How long an address that failed a call is the last choice.
const AVOID_TIME: Duration = Duration::from_secs(5);

pub(super) struct Pool {
    servers: Arc<[Server]>,
    state: Mutex<State>,
    /// Notified when a DNS lookup or a connection attempt has ended.
    changed: Notify,
}

struct State {
    /// One for each of `servers`.
    lookups: Vec<Lookup>,
    members: Vec<Member>,
    /// The index of the member to choose when several are equally busy. It advances round-robin.
    turn: usize,
}

#[derive(Clone, Default)]
struct Lookup {
    attempt: Attempt,
    ended: Option<Instant>,
}

/// The state of a DNS lookup or of a connection attempt.
#[derive(Clone, Default)]
struct Attempt {
    running: bool,
    /// When and why the last attempt failed. Every call that waited for it gets this error.
    failure: Option<(Instant, String)>,
}

/// One address of one server.
struct Member {
    server: usize,
    address: Address,
    connections: Vec<Connection>,
    attempt: Attempt,
    /// The time until which the address is used only as a last resort. Each call in flight holds a
    /// clone, so the reference count is the address's load.
    avoided: Arc<Mutex<Option<Instant>>>,
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) sender: SendRequest<Bytes>,
    /// Each call in flight holds a clone, so the reference count is the connection's load.
    calls: Arc<()>,
}

/// The right to make one call on a connection.
pub(super) struct Slot {
    pub(super) server: usize,
    pub(super) connection: Connection,
    avoided: Arc<Mutex<Option<Instant>>>,
}

impl Slot {
    pub(super) fn avoid(&self) {
        *lock(&self.avoided) = Some(Instant::now() + AVOID_TIME);
    }
}

impl Pool {
    pub(super) fn new(servers: Arc<[Server]>) -> Arc<Self> {
        let state = State {
            lookups: vec![Lookup::default(); servers.len()],
            members: Vec::new(),
            turn: 0,
        };
        Arc::new(Self {
            servers,
            state: Mutex::new(state),
            changed: Notify::new(),
        })
    }

    /// A slot at the least busy address, if any has a connection with room. It also starts the
    /// lookups that are due.
    pub(super) fn free_slot(self: &Arc<Self>) -> Option<Slot> {
        let (state, now) = (&mut *lock(&self.state), Instant::now());
        let slot = state.choose(now)?;
        for (server, lookup) in state.lookups.iter_mut().enumerate() {
            let age = lookup.ended.map_or(Duration::MAX, |ended| now - ended);
            let mut members = state.members.iter_mut().filter(|one| one.server == server);
            if age >= LOOKUP_PERIOD
                || (age >= RETRY_PERIOD && members.any(Member::wants_connection))
            {
                self.start_lookup(server, lookup);
            }
        }
        Some(slot)
    }

    /// Waits for a slot, or until every address has failed since this was asked.
    pub(super) async fn wait_for_slot(self: &Arc<Self>) -> Result<Slot, String> {
        let asked = Instant::now();
        let wait = async {
            loop {
                let mut changed = pin!(self.changed.notified());
                changed.as_mut().enable();
                if let Some(slot) = self.free_slot() {
                    return Ok(slot);
                }
                self.try_the_rest(asked)?;
                changed.await;
            }
        };
        let ended = tokio::time::timeout(2 * STEP_TIME, wait).await;
        ended.unwrap_or_else(|_| Err("no connection to it had room in time".to_owned()))
    }

    /// Starts the lookups and connections that haven't failed since `asked`. Fails if all of them
    /// have.
    fn try_the_rest(self: &Arc<Self>, asked: Instant) -> Result<(), String> {
        let State {
            lookups, members, ..
        } = &mut *lock(&self.state);
        let untried = |attempt: &Attempt| !attempt.running && attempt.failed_since(asked).is_none();
        for (server, lookup) in lookups.iter_mut().enumerate() {
            let mut own = members.iter().filter(|one| one.server == server).peekable();
            if untried(&lookup.attempt)
                && (own.peek().is_none() || own.any(|one| untried(&one.attempt)))
            {
                self.start_lookup(server, lookup);
            }
        }
        let mut attempts = (lookups.iter().map(|lookup| &lookup.attempt))
            .chain(members.iter().map(|member| &member.attempt));
        if attempts.clone().any(|attempt| attempt.running) {
            return Ok(());
        }
        let cause = attempts.find_map(|attempt| attempt.failed_since(asked));
        Err(cause.unwrap_or("it has no address").to_owned())
    }

    fn start_lookup(self: &Arc<Self>, server: usize, lookup: &mut Lookup) {
        if std::mem::replace(&mut lookup.attempt.running, true) {
            return;
        }
        let pool = Arc::clone(self);
        tokio::spawn(async move {
            let found = pool.servers[server].look_up().await;
            pool.finish_lookup(server, found);
            pool.changed.notify_waiters();
        });
    }

    /// Updates the server's addresses, and connects to those that need it. After a failed lookup,
    /// the open connections stay in use.
    fn finish_lookup(self: &Arc<Self>, server: usize, found: Result<BTreeSet<Address>, String>) {
        let State {
            lookups, members, ..
        } = &mut *lock(&self.state);
        lookups[server].ended = Some(Instant::now());
        let Some(mut found) = lookups[server].attempt.finish(found) else {
            return;
        };
        // Calls in flight keep a connection that is dropped here.
        members.retain(|one| one.server != server || found.remove(&one.address));
        members.extend(found.into_iter().map(|address| Member {
            server,
            address,
            connections: Vec::new(),
            attempt: Attempt::default(),
            avoided: Arc::default(),
        }));
        for member in members.iter_mut().filter(|one| one.server == server) {
            if member.wants_connection() {
                member.attempt.running = true;
                tokio::spawn(Arc::clone(self).connect(server, member.address.clone()));
            }
        }
    }

    async fn connect(self: Arc<Self>, at: usize, address: Address) {
        let server = &self.servers[at];
        let connected = server.connect(&address).await;
        let members = &mut lock(&self.state).members;
        // With a single address, the failing calls log the outage themselves.
        if server.set_down(&address, connected.is_err()) && members.len() > 1 {
            let place = server.describe(Some(&address));
            match &connected {
                Ok(_) => log(format_args!("{place} takes connections again")),
                Err(cause) => log(format_args!("warning: calls avoid {place}: {cause}")),
            }
        }
        let is_ours = |one: &&mut Member| one.server == at && one.address == address;
        if let Some(member) = members.iter_mut().find(is_ours)
            && let Some(sender) = member.attempt.finish(connected)
        {
            let calls = Arc::new(());
            member.connections.push(Connection { sender, calls });
        }
        self.changed.notify_waiters();
    }
}

impl State {
    fn choose(&mut self, now: Instant) -> Option<Slot> {
        let (count, turn) = (self.members.len(), self.turn);
        let ranked = (0..count).filter_map(|step| {
            let at = (turn + step) % count;
            let member = &mut self.members[at];
            let connection = member.free_connection()?;
            let avoided = lock(&member.avoided).is_some_and(|until| now < until);
            let rank = (avoided, Arc::strong_count(&member.avoided));
            Some((rank, at, connection))
        });
        let (_, at, connection) = ranked.min_by_key(|(rank, ..)| *rank)?;
        self.turn = at + 1;
        let member = &self.members[at];
        Some(Slot {
            server: member.server,
            connection: member.connections[connection].clone(),
            avoided: Arc::clone(&member.avoided),
        })
    }
}

impl Attempt {
    fn finish<T>(&mut self, result: Result<T, String>) -> Option<T> {
        self.running = false;
        self.failure = (result.as_ref().err()).map(|cause| (Instant::now(), cause.clone()));
        result.ok()
    }

    fn failed_since(&self, asked: Instant) -> Option<&str> {
        let (when, cause) = self.failure.as_ref()?;
        (*when >= asked).then_some(cause)
    }
}

impl Member {
    fn wants_connection(&mut self) -> bool {
        !self.attempt.running && self.free_connection().is_none()
    }

    /// Forgets the connections that have closed, and finds one with room.
    fn free_connection(&mut self) -> Option<usize> {
        let mut cx = Context::from_waker(Waker::noop());
        // The pool's own handle never sends, so it is ready unless the connection is closing.
        self.connections
            .retain_mut(|open| !matches!(open.sender.poll_ready(&mut cx), Poll::Ready(Err(_))));
        self.connections.iter().position(|open| {
            let slots = open.sender.current_max_send_streams();
            Arc::strong_count(&open.calls) <= slots.clamp(1, MAX_STREAMS as usize)
        })
    }
}
