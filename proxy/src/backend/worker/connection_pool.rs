//! One worker's connections to one node: a shared one for each dialect, and others to pin to a client.
//! While large transfers are slow, [`Lanes`] take the place of the shared ones.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};

use super::connection::{Connection, Purpose, Queue, Thread};
use super::lanes::{Divided, Lanes};
use super::pending::PendingRequest;
use crate::backend::shared::Node;
use crate::clock;

/// After this long without a reply, a node's latency is unknown, and a read is spent on finding out.
const LATENCY_LIFETIME: Duration = Duration::from_millis(250);

pub struct ConnectionPool {
    pub node: Arc<Node>,
    /// The node's count of them when this was made.
    renewals: u64,
    pub thread: Thread,
    pub latency: Rc<LatencyAverage>,
    /// Empty while there are `lanes`, so that the plain path needn't look at those.
    shared: RefCell<Vec<Connection>>,
    lanes: RefCell<Option<Box<Lanes>>>,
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
            renewals: node.whereabouts.renewals(),
            node,
            thread,
            latency: Rc::default(),
            shared: RefCell::default(),
            lanes: RefCell::default(),
            idle: RefCell::default(),
            lent: Cell::new(0),
            watches: RefCell::default(),
        })
    }

    /// Whether the node has neither moved nor been down since these connections were made.
    pub fn is_current(&self) -> bool {
        self.renewals == self.node.whereabouts.renewals()
    }

    /// Closes the connections that aren't lent, once they have drained. A client with one that is lent
    /// keeps the pool alive.
    pub fn close(&self) {
        self.shared.take();
        self.lanes.take();
        self.idle.take();
    }

    pub fn shared_queues(&self) -> Vec<Rc<Queue>> {
        let shared = self.shared.borrow();
        let lanes = self.lanes.borrow();
        let connections = shared.iter().chain(lanes.iter().flat_map(|lanes| lanes.connections()));
        connections.map(|connection| connection.queue().clone()).collect()
    }

    /// Queues a request on a shared connection of its dialect.
    #[inline(always)]
    pub fn push(self: &Rc<Self>, request: Request, pending: PendingRequest) {
        self.push_behind(None, request, pending);
    }

    /// [`Self::push`], right behind `preface` if there is one.
    #[inline(always)]
    pub fn push_behind(
        self: &Rc<Self>,
        preface: Option<Request>,
        request: Request,
        pending: PendingRequest,
    ) {
        let dialect = request.dialect();
        if let Some(connection) = self.shared.borrow().iter().find(|it| it.serves(dialect)) {
            return connection.push_behind(preface, request, pending);
        }
        self.push_slowly(preface, request, pending);
    }

    #[cold]
    #[inline(never)]
    fn push_slowly(
        self: &Rc<Self>,
        preface: Option<Request>,
        request: Request,
        pending: PendingRequest,
    ) {
        let now = clock::recent();
        let dialect = request.dialect();
        let open = |purpose| Connection::open(self, dialect, purpose);
        let mut all_lanes = self.lanes.borrow_mut();
        if let Some(lanes) = all_lanes.take_if(|lanes| lanes.may_merge(now)) {
            self.shared.replace(lanes.merge());
        } else if let Some(lanes) = &mut *all_lanes {
            match lanes.choose(&request, now, open) {
                Ok(index) => {
                    if let Some(preface) = preface {
                        lanes.push(index, preface, None, now);
                    }
                    lanes.push(index, request, Some(pending), now);
                }
                Err(Divided) => {
                    drop(all_lanes);
                    let client = pending.member.client.clone();
                    client.park(request, pending, "is busy with large values of these keys");
                }
            }
            return;
        } else {
            let mut shared = self.shared.borrow_mut();
            shared.retain(Connection::is_open);
            shared.push(open(Purpose::Shared));
        }
        drop(all_lanes);
        self.push_behind(preface, request, pending);
    }

    /// Keeps other keys clear of `queue`, on which the transfer for `request` is slow.
    pub fn clog(self: &Rc<Self>, queue: &Queue, request: &Request, now: Instant) {
        let mut lanes = self.lanes.borrow_mut();
        let split = || Box::new(Lanes::new(self.shared.take(), now));
        let rescued = lanes.get_or_insert_with(split).clog(queue, request, now);
        drop(lanes);
        for (request, pending) in rescued {
            let client = pending.member.client.clone();
            client.admit(request, pending);
        }
    }

    /// Notes that a lane couldn't be opened. Returns whether another can take its requests.
    pub fn do_without_lane(&self, dialect: Dialect) -> bool {
        self.lanes.borrow_mut().as_mut().is_some_and(|lanes| lanes.refuse(dialect, clock::now()))
    }

    /// A connection for one client alone, unless `limit` are out already. It must be given back.
    pub fn lend(self: &Rc<Self>, dialect: Dialect, limit: usize) -> Option<Rc<Connection>> {
        if self.lent.get() >= limit {
            return None;
        }
        self.lent.set(self.lent.get() + 1);
        let mut idle = self.idle.borrow_mut();
        idle.retain(|connection| connection.is_open());
        if let Some(index) = idle.iter().rposition(|connection| connection.serves(dialect)) {
            idle[index].queue().purpose.set(Purpose::Borrowed);
            return Some(idle.remove(index));
        }
        idle.truncate(limit - self.lent.get());
        Some(Rc::new(Connection::open(self, dialect, Purpose::Borrowed)))
    }

    pub fn give_back(&self, connection: Rc<Connection>) {
        self.lent.set(self.lent.get() - 1);
        if connection.is_open() {
            connection.queue().purpose.set(Purpose::Returned);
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
        let lanes = self.lanes.borrow();
        let connections = shared.iter().chain(lanes.iter().flat_map(|lanes| lanes.connections()));
        let oldest = connections.filter_map(|connection| connection.waiting_for(now)).max();
        match self.latency.0.get() {
            Some((average, at)) if oldest.is_some() || now - at < LATENCY_LIFETIME => {
                average.max(oldest.unwrap_or_default())
            }
            _ => oldest.unwrap_or_default(),
        }
    }
}
