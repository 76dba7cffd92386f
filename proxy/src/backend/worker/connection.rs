//! One connection to a server: the queue that its owner fills, and its `Driver` task empties.
//!
//! Every request that is written stays in the queue until its reply has been read, even after it
//! has timed out. So replies are in the queue's order, which `groups.rs` then proves.
//!
//! | Phase | Entered when | Takes requests | Closes when |
//! |---|---|---|---|
//! | `Open` | It is made; requests queue while it connects | Yes | It is lost or out of step, or is spare and unused |
//! | `Draining` | Its owner drops it, or it is stuck | No | Nobody waits, and no late write may still be answered |
//! | `Cancelled` | The client that it is pinned to leaves | No | At once |
//!
//! An entry of the queue goes through these states:
//!
//! | State | Shown by | On a timeout | If the connection is lost |
//! |---|---|---|---|
//! | Queued | `index >= encoded` | It fails, and leaves the queue | It is sent on another |
//! | Sent | `index < encoded` | It fails, and is abandoned | It is sent again if that is safe, or fails |
//! | Abandoned | No `pending` | | It is dropped |
//! | A late write | Abandoned, with `late` | | Its keys stay held; a reply would have freed them |

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};

use super::batching::Batcher;
use super::connection_pool::{ConnectionPool, LatencyAverage};
use super::driver;
use super::groups::HeldReplies;
use super::pending::PendingRequest;
use crate::backend::shared::Node;
use crate::journal::LateWrite;

/// The owner's handle. Once it is dropped, the connection drains and closes.
pub struct Connection(Rc<Queue>);

/// The thread that owns a connection.
#[derive(Clone)]
pub struct Thread {
    /// A worker's number. The control thread counts as the one after the last worker.
    pub index: usize,
    pub batcher: Rc<Batcher>,
    pub held: Rc<HeldReplies>,
}

pub struct Queue {
    pub node: Arc<Node>,
    pub dialect: Dialect,
    pub thread: Thread,
    pub latency: Option<Rc<LatencyAverage>>,
    pub entries: RefCell<VecDeque<Entry>>,
    /// Taken by the first request of a batch, so the task runs after all that are ready have queued.
    pub waker: Cell<Option<Waker>>,
    pub phase: Cell<Phase>,
    pub purpose: Cell<Purpose>,
    pub pool: Weak<ConnectionPool>,
}

/// Any but a shared connection is a *spare* one: see `spare.rs`.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Shared,
    /// Shared too, beside another: see `lanes.rs`.
    Lane,
    Borrowed,
    /// It was borrowed, and waits for the next client.
    Returned,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Open,
    Draining,
    Cancelled,
}

pub struct Entry {
    pub request: Request,
    /// `None` once nobody waits for the reply.
    pub pending: Option<PendingRequest>,
    /// Set for a write that timed out.
    pub late: Option<Box<LateWrite>>,
    /// Set when the task first sees the entry.
    pub started: Option<Instant>,
    /// The length of the batch that this entry starts, or 0 if an earlier entry starts it.
    pub batch: u32,
    /// Its place in its lane, while the pool has lanes.
    pub number: u64,
}

impl Connection {
    pub fn open(pool: &Rc<ConnectionPool>, dialect: Dialect, purpose: Purpose) -> Connection {
        let queue = Rc::new(Queue {
            node: pool.node.clone(),
            dialect,
            thread: pool.thread.clone(),
            latency: (purpose != Purpose::Borrowed).then(|| pool.latency.clone()),
            purpose: Cell::new(purpose),
            pool: Rc::downgrade(pool),
            entries: RefCell::default(),
            waker: Cell::new(None),
            phase: Cell::new(Phase::Open),
        });
        tokio::task::spawn_local(driver::run(queue.clone()));
        Connection(queue)
    }

    pub fn queue(&self) -> &Rc<Queue> {
        &self.0
    }

    pub fn is_open(&self) -> bool {
        self.0.phase.get() == Phase::Open
    }

    #[inline]
    pub fn serves(&self, dialect: Dialect) -> bool {
        self.0.dialect == dialect && self.is_open()
    }

    /// Whether every request that somebody has waited for is answered.
    pub fn is_idle(&self) -> bool {
        self.0.entries.borrow().iter().all(|entry| {
            entry.pending.is_none() && entry.late.is_none() && !entry.request.command().blocks
        })
    }

    /// The connection must be open.
    #[inline(always)]
    pub fn push(&self, request: Request, pending: Option<PendingRequest>) {
        self.push_numbered(request, pending, 0);
    }

    /// [`Self::push`], right behind `preface` if there is one.
    #[inline(always)]
    pub fn push_behind(&self, preface: Option<Request>, request: Request, pending: PendingRequest) {
        if let Some(preface) = preface {
            self.push(preface, None);
        }
        self.push(request, Some(pending));
    }

    #[inline(always)]
    pub fn push_numbered(&self, request: Request, pending: Option<PendingRequest>, number: u64) {
        self.0.entries.borrow_mut().push_back(Entry {
            request,
            pending,
            late: None,
            started: None,
            batch: 1,
            number,
        });
        self.0.wake();
    }

    /// How long the oldest request has waited.
    pub fn waiting_for(&self, now: Instant) -> Option<Duration> {
        let started = self.0.entries.borrow().front()?.started;
        Some(started.map_or(Duration::ZERO, |started| now - started))
    }

    /// Closes the connection without waiting for replies.
    pub fn cancel(&self) {
        self.0.phase.set(Phase::Cancelled);
        self.0.wake();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.stop_taking();
        self.0.wake();
    }
}

impl Queue {
    #[inline]
    fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    pub fn stop_taking(&self) {
        if self.phase.get() == Phase::Open {
            self.phase.set(Phase::Draining);
        }
    }
}
