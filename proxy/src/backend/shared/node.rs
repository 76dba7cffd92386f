//! One server process, and the one view of its health that all workers share.
//!
//! Only a node that is `Up` gets clients' requests. A node starts `Up`, or `Recovering` if it is a
//! backend's only one and the backlog isn't empty, or `Drained` if its backend is.
//!
//! | From | To | When | Decided by |
//! |---|---|---|---|
//! | `Up` | `Down` | Too many failures in a row, or in the health window | [`Node::count_failure`] |
//! | `Up` | `Down` | A request times out while it is [on trial](super::trial), or after too many [`Stalls`] | [`Node::count_timeout`] |
//! | `Down` | `Recovering` | It answers a probe | The supervisor |
//! | `Recovering` | `Up` | A replay began after `readmit_after`, and no flush is owed | The replay |
//! | `Recovering` | `Down` | A replayed delete fails, other than with an error reply | The replay |
//! | `Up` | `Recovering` | The backlog has overflowed, and the proxy may not flush | The replay |
//! | Any | `Drained` | An operator drains its backend | [`Node::drain`] |
//! | `Drained` | `Recovering` | The drain is over, and it answers a probe | The supervisor |
//! | `Drained` | `Down` | The drain is over, and it fails a probe | The supervisor |

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Instant;

use arc_swap::ArcSwap;
use cacheway_protocol::{Cause, Failure, Protocol, Request};
use cacheway_routing::config::{Address, Pool};
use tokio::sync::Notify;

use super::backend::Backend;
use super::duty::Duty;
use super::knowledge::Knowledge;
use super::room::Room;
use super::trial::{Stalls, Trial};
use super::whereabouts::Whereabouts;
use crate::clock;
use crate::journal::{Drain, InUse};
use crate::memory::Memory;
use crate::net::{Dialer, descriptors};
use crate::sync::{Counter, Padded, lock};

pub const DRAINED: &str = "is drained";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeStatus {
    Up,
    Down,
    Recovering,
    Drained,
}

impl NodeStatus {
    pub const ALL: [NodeStatus; 4] =
        [NodeStatus::Up, NodeStatus::Down, NodeStatus::Recovering, NodeStatus::Drained];

    pub fn name(self) -> &'static str {
        match self {
            NodeStatus::Up => "up",
            NodeStatus::Down => "down",
            NodeStatus::Recovering => "recovering",
            NodeStatus::Drained => "drained",
        }
    }
}

/// What the nodes of one backend have in common. It is apart from the backend, which owns them.
pub struct NodeContext {
    pub backend: Weak<Backend>,
    /// The settings of the first pool that lists the backend. Reloads replace them.
    pub pool: ArcSwap<Pool>,
    pub health_changed: Notify,
    /// Asks for the backend's nodes to be looked up again.
    pub rediscover: Notify,
    pub workers: usize,
    pub dialer: Arc<Dialer>,
    pub drain: Arc<Drain>,
    /// A memory pool's content, which so lasts exactly as long as its backend.
    pub memory: Option<Arc<Memory>>,
}

pub struct Node {
    pub address: Address,
    pub context: Arc<NodeContext>,
    pub duty: Duty,
    pub whereabouts: Whereabouts,
    status: AtomicU8,
    failures_in_a_row: AtomicU32,
    failed: AtomicU64,
    /// Answered requests, for each worker and then for the control thread.
    answered: Box<[Padded<Counter>]>,
    /// How often the node has entered each status.
    pub transitions: [AtomicU64; NodeStatus::ALL.len()],
    pub connections: AtomicU64,
    /// Connections that were given up because their replies could not be matched to requests.
    pub out_of_step: AtomicU64,
    pub room: Room,
    knowledge: Mutex<Knowledge>,
    history: Mutex<History>,
}

/// A node equals only itself. A later node at its address has a health of its own.
impl PartialEq for Node {
    fn eq(&self, other: &Node) -> bool {
        std::ptr::eq(self, other)
    }
}

struct History {
    since: Instant,
    last_failure: String,
    stalls: Stalls,
    trial: Option<Trial>,
    /// How many requests had been answered when a probe of the idle node last failed.
    doubted_at: Option<u64>,
    /// Never empty. The first is where the health window starts.
    window: VecDeque<Totals>,
}

/// The totals of a node's requests at one moment.
#[derive(Clone, Copy)]
struct Totals {
    at: Instant,
    answered: u64,
    failed: u64,
}

impl Node {
    pub fn new(
        address: Address,
        context: Arc<NodeContext>,
        status: NodeStatus,
        duty: Duty,
    ) -> Arc<Node> {
        let now = clock::now();
        let status = if context.drain.is_on() { NodeStatus::Drained } else { status };
        Arc::new(Node {
            answered: (0..=context.workers).map(|_| Padded::default()).collect(),
            address,
            context,
            duty,
            whereabouts: Whereabouts::default(),
            status: AtomicU8::new(status as u8),
            failures_in_a_row: AtomicU32::new(0),
            failed: AtomicU64::new(0),
            transitions: Default::default(),
            connections: AtomicU64::new(0),
            out_of_step: AtomicU64::new(0),
            room: Room::default(),
            knowledge: Mutex::default(),
            history: Mutex::new(History {
                since: now,
                last_failure: String::new(),
                stalls: Stalls::default(),
                trial: None,
                doubted_at: None,
                window: [Totals { at: now, answered: 0, failed: 0 }].into(),
            }),
        })
    }

    #[inline]
    pub fn is_up(&self) -> bool {
        self.status.load(Acquire) == NodeStatus::Up as u8
    }

    pub fn status(&self) -> NodeStatus {
        NodeStatus::ALL[usize::from(self.status.load(Acquire))]
    }

    /// When the node entered its status.
    pub fn since(&self) -> Instant {
        lock(&self.history).since
    }

    pub fn last_failure(&self) -> String {
        lock(&self.history).last_failure.clone()
    }

    pub fn trial(&self) -> Option<Trial> {
        lock(&self.history).trial.clone()
    }

    /// How many requests the node has ever answered.
    pub fn answered(&self) -> u64 {
        self.answered.iter().map(|count| count.0.get()).sum()
    }

    /// Whether the last that is known of the node is that it failed a probe while idle.
    pub fn is_doubted(&self) -> bool {
        lock(&self.history).doubted_at == Some(self.answered())
    }

    pub fn knowledge(&self) -> MutexGuard<'_, Knowledge> {
        lock(&self.knowledge)
    }

    /// A failure whose message names this server.
    pub fn failure(&self, cause: Cause, what: impl Display) -> Failure {
        server_failure(self.context.pool.load().protocol(), cause, &self.address, what)
    }

    /// The failure of a request that isn't sent, because the node isn't up.
    pub fn not_up(&self) -> Failure {
        self.failure(Cause::Down, format_args!("is {}", self.status().name()))
    }

    /// The failure of a request that a drain keeps from the server, or has ended there.
    pub fn drained(&self) -> Failure {
        self.failure(Cause::Down, DRAINED)
    }

    /// Call before anything is sent that isn't a worker's request, and keep the result until it is answered.
    pub fn begin_use(&self) -> Result<InUse, Failure> {
        self.context.drain.enter().ok_or_else(|| self.drained())
    }

    pub fn pool(&self) -> Arc<Pool> {
        self.context.pool.load_full()
    }

    #[inline]
    pub fn count_answers(&self, thread: usize, count: usize) {
        self.answered[thread].0.add(count as u64);
        if count > 0 && self.failures_in_a_row.load(Relaxed) != 0 {
            self.failures_in_a_row.store(0, Relaxed);
        }
    }

    /// Counts one event, such as a lost connection, that failed `requests` requests.
    ///
    /// Health is judged only at a failure, so a node that has gone back to answering is never taken down.
    pub fn count_failure(&self, requests: usize, failure: &Failure) {
        let is_own_doing = descriptors::is_shortage(failure) || self.context.drain.is_on();
        if !is_own_doing && self.is_one_too_many(requests, failure) {
            self.change(NodeStatus::Up, NodeStatus::Down);
        }
        self.context.rediscover.notify_one();
    }

    /// [`Self::count_failure`] for a timeout. The `oldest` of the requests has waited since `sent`.
    pub fn count_timeout(
        &self,
        requests: usize,
        failure: &Failure,
        oldest: &Request,
        sent: Instant,
    ) {
        let is_one_too_many = self.is_one_too_many(requests, failure);
        let mut history = lock(&self.history);
        self.end_passed_trial(&mut history);
        // A request from before the node came back says nothing of its trial.
        let is_relapse = history.trial.is_some() && sent >= history.since;
        let pool = self.pool();
        let stalls = history.stalls.add(sent, clock::now(), pool.timeout.0);
        if self.is_up() && (is_relapse || is_one_too_many || stalls >= pool.health.failures) {
            let trial = history.trial.get_or_insert_default();
            trial.relapses = trial.relapses.saturating_add(is_relapse.into());
            trial.suspect(oldest);
            self.enter(NodeStatus::Down, history);
        }
        self.context.rediscover.notify_one();
    }

    /// Counts a probe of the node while it is up and idle, which has passed unless it has a `failure`.
    pub fn count_idle_probe(&self, failure: Option<&Failure>) {
        let doubted_at = failure.map(|_| self.answered());
        let was_doubted = std::mem::replace(&mut lock(&self.history).doubted_at, doubted_at);
        match failure {
            Some(failure) => self.count_failure(0, failure),
            // A probe that passes doesn't make up for requests that fail.
            None if was_doubted.is_some() => self.failures_in_a_row.store(0, Relaxed),
            None => {}
        }
    }

    /// Records a failure, and returns whether the pool's `health` allows no more.
    fn is_one_too_many(&self, requests: usize, failure: &Failure) -> bool {
        let health = &self.context.pool.load().health;
        self.failed.fetch_add(requests as u64, Relaxed);
        let in_a_row = self.failures_in_a_row.fetch_add(1, Relaxed).saturating_add(1);
        let mut history = lock(&self.history);
        history.last_failure = failure.text();
        let now = self.totals();
        let before = history.window[0];
        drop(history);
        let failed = now.failed - before.failed;
        let requests = failed + (now.answered - before.answered);
        let is_rate_high = requests >= health.min_requests.max(1)
            && failed as f64 >= requests as f64 * health.error_rate;
        in_a_row >= health.failures || is_rate_high
    }

    fn end_passed_trial(&self, history: &mut History) {
        let up_for = clock::now() - history.since;
        if self.is_up() {
            history.trial.take_if(|trial| trial.is_passed(&self.pool(), up_for, self.answered()));
        }
    }

    /// Forgets the requests that are older than the health window.
    pub fn advance_window(&self) {
        let length = self.context.pool.load().health.window.0;
        let window = &mut lock(&self.history).window;
        let now = self.totals();
        window.push_back(now);
        while window.get(1).is_some_and(|next| now.at - next.at >= length) {
            window.pop_front();
        }
    }

    /// Moves to status `to`, if the node has status `from` and isn't being drained.
    pub fn change(&self, from: NodeStatus, to: NodeStatus) {
        let mut history = lock(&self.history);
        if self.status() == from && !self.context.drain.is_on() {
            // A connection that was idle throughout the outage may be dead, and not know it.
            if from == NodeStatus::Down {
                self.renew_connections();
            }
            self.end_passed_trial(&mut history);
            self.enter(to, history);
        }
    }

    /// Takes the node out, and has its connections closed once their requests are answered.
    pub fn drain(&self) {
        let history = lock(&self.history);
        if self.status() != NodeStatus::Drained {
            self.enter(NodeStatus::Drained, history);
            self.renew_connections();
        }
    }

    /// For a node whose drain is over, and that has failed its probe.
    pub fn fail_to_return(&self, failure: &Failure) {
        lock(&self.history).last_failure = failure.text();
        self.change(NodeStatus::Drained, NodeStatus::Down);
    }

    fn enter(&self, to: NodeStatus, mut history: MutexGuard<'_, History>) {
        let now = self.totals();
        if let Some(trial) = &mut history.trial {
            trial.answered_before = now.answered;
        }
        history.doubted_at = None;
        history.stalls = Stalls::default();
        history.since = now.at;
        history.window = [now].into();
        self.failures_in_a_row.store(0, Relaxed);
        self.transitions[to as usize].fetch_add(1, Relaxed);
        self.status.store(to as u8, Release);
        let cause = history.last_failure.clone();
        drop(history);
        let server = self.address.to_string();
        match to {
            NodeStatus::Down => tracing::warn!(server, cause, "server is down"),
            NodeStatus::Recovering => tracing::info!(server, "server is recovering"),
            NodeStatus::Up => tracing::info!(server, "server is up"),
            NodeStatus::Drained => tracing::info!(server, "server is drained"),
        }
        self.context.health_changed.notify_waiters();
    }

    /// Callers hold the lock of `history`, so that no earlier totals are higher.
    fn totals(&self) -> Totals {
        Totals { at: clock::now(), answered: self.answered(), failed: self.failed.load(Relaxed) }
    }
}

pub fn server_failure(
    protocol: Protocol,
    cause: Cause,
    server: impl Display,
    what: impl Display,
) -> Failure {
    Failure::new(protocol, cause, &format!("server {server} {what}"))
}
