//! One worker's connections to one node: a shared one for each dialect, and others to pin to a client.

use std::cell::{Cell, Ref, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};

use super::connection::{Connection, Queue, Thread};
use super::pending::PendingRequest;
use crate::backend::shared::Node;
use crate::clock;

/// After this long without a reply, a node's latency is unknown, and a read is spent on finding out.
const LATENCY_LIFETIME: Duration = Duration::from_millis(250);

pub struct ConnectionPool {
    pub node: Arc<Node>,
    /// How often the node had moved when this was made.
    moves: u64,
    thread: Thread,
    latency: Rc<LatencyAverage>,
    shared: RefCell<Vec<Connection>>,
    /// Connections that were pinned, and that nobody has now.
    idle: RefCell<Vec<Rc<Connection>>>,
    lent: Cell<usize>,
    /// For each slot, how many lent connections watch a key of it.
    watches: RefCell<HashMap<u16, usize>>,
}

/// A moving average of how long the node takes to answer, and when it last did.
#[derive(Default)]
pub struct LatencyAverage(Cell<Option<(Duration, Instant)>>);

impl LatencyAverage {
    #[inline]
    pub fn observe(&self, latency: Duration, now: Instant) {
        let average = match self.0.get() {
            Some((average, at)) if now - at < LATENCY_LIFETIME => (average * 3 + latency) / 4,
            _ => latency,
        };
        self.0.set(Some((average, now)));
    }
}

impl ConnectionPool {
    pub fn new(node: Arc<Node>, thread: Thread) -> Rc<ConnectionPool> {
        Rc::new(ConnectionPool {
            moves: node.whereabouts.moves(),
            node,
            thread,
            latency: Rc::default(),
            shared: RefCell::default(),
            idle: RefCell::default(),
            lent: Cell::new(0),
            watches: RefCell::default(),
        })
    }

    /// Whether the node is still at the server that these connections go to.
    pub fn is_current(&self) -> bool {
        self.moves == self.node.whereabouts.moves()
    }

    pub fn shared_queues(&self) -> Vec<Rc<Queue>> {
        self.shared.borrow().iter().map(Connection::queue).collect()
    }

    /// Queues a request on the shared connection of its dialect.
    #[inline(always)]
    pub fn push(&self, request: Request, pending: PendingRequest) {
        self.shared(request.dialect()).push(request, Some(pending));
    }

    #[inline(always)]
    pub fn shared(&self, dialect: Dialect) -> Ref<'_, Connection> {
        let found = Ref::filter_map(self.shared.borrow(), |shared| {
            shared.iter().find(|connection| connection.serves(dialect))
        })
        .ok();
        found.unwrap_or_else(|| self.open_shared(dialect))
    }

    #[cold]
    fn open_shared(&self, dialect: Dialect) -> Ref<'_, Connection> {
        let latency = Some(self.latency.clone());
        let mut shared = self.shared.borrow_mut();
        shared.retain(Connection::is_open);
        shared.push(Connection::open(self.node.clone(), dialect, self.thread.clone(), latency));
        drop(shared);
        Ref::map(self.shared.borrow(), |shared| &shared[shared.len() - 1])
    }

    /// A connection for one client alone, unless `limit` are out already. It must be given back.
    pub fn lend(&self, dialect: Dialect, limit: usize) -> Option<Rc<Connection>> {
        if self.lent.get() >= limit {
            return None;
        }
        self.lent.set(self.lent.get() + 1);
        let mut idle = self.idle.borrow_mut();
        idle.retain(|connection| connection.is_open());
        if let Some(index) = idle.iter().rposition(|connection| connection.serves(dialect)) {
            return Some(idle.remove(index));
        }
        idle.truncate(limit - self.lent.get());
        Some(Rc::new(Connection::open(self.node.clone(), dialect, self.thread.clone(), None)))
    }

    pub fn give_back(&self, connection: Rc<Connection>) {
        self.lent.set(self.lent.get() - 1);
        if connection.is_open() {
            self.idle.borrow_mut().push(connection);
        }
    }

    /// Whether a client may be about to write what it reads in `slot`. An old value from a replica
    /// would pass its `WATCH`, which sees only later changes.
    pub fn is_watched(&self, slot: u16) -> bool {
        self.watches.borrow().contains_key(&slot)
    }

    pub fn begin_watch(&self, slot: u16) {
        *self.watches.borrow_mut().entry(slot).or_default() += 1;
    }

    pub fn end_watch(&self, slot: u16) {
        let mut watches = self.watches.borrow_mut();
        if let Some(count @ 2..) = watches.remove(&slot) {
            watches.insert(slot, count - 1);
        }
    }

    /// How long an answer is likely to take. A stall shows at once, in the oldest request's age.
    pub fn latency(&self) -> Duration {
        let now = clock::recent();
        let shared = self.shared.borrow();
        let oldest = shared.iter().filter_map(|connection| connection.waiting_for(now)).max();
        match self.latency.0.get() {
            Some((average, at)) if oldest.is_some() || now - at < LATENCY_LIFETIME => {
                average.max(oldest.unwrap_or_default())
            }
            _ => oldest.unwrap_or_default(),
        }
    }
}
