//! Moving each node's health window on, and probing the nodes of which no client's request tells.
//!
//! | A node that is | Is probed | With | And then |
//! |---|---|---|---|
//! | Down | Every `probe_every`, after its trial's pause | A read of a key | An answer makes it `Recovering` |
//! | Drained | Never, until the drain is over | The same | An answer makes it `Recovering`, and a failure `Down` |
//! | Up, and idle | Every [`IDLE_INTERVALS`], or every `probe_every` after a failure | `version` or `PING`, which count as no miss | A failure counts as a request's does |
//!
//! Each probe has a new connection, so that no earlier request stands in its way, and none is kept open.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Dialect, Failure, Request};
use tokio::task::JoinSet;

use crate::backend::shared::{
    Backend, Node, NodeStatus, keyed_probe, open_known, open_vital, proxy_probe,
};
use crate::clock;

/// The most probes of one backend that wait for an answer at once.
const MAX_PROBES: usize = 64;

/// The health window moves in at least this many steps, however rare the probes are.
const WINDOW_STEPS: u32 = 10;
const SHORTEST_STEP: Duration = Duration::from_millis(10);

/// A node is idle once it has answered nothing for this many `probe_every`, and up to a quarter more,
/// so that a fleet's probes spread out.
const IDLE_INTERVALS: u32 = 10;

/// No node is idle sooner. A new one is after just this, or one `probe_every`.
const SHORTEST_IDLE: Duration = Duration::from_secs(2);

struct Watch {
    node: Arc<Node>,
    answered: u64,
    /// When the node was last probed, or seen to have answered.
    checked_at: Instant,
    is_new: bool,
    /// What its idle time is multiplied by.
    stretch: f64,
}

pub async fn watch_health(backend: &Backend) {
    let mut probes = JoinSet::new();
    let mut watches = HashMap::new();
    loop {
        let changed = pin!(backend.context.health_changed.notified());
        let now = clock::now();
        let pool = backend.pool();
        let interval = pool.health.probe_every.0;
        let window_step = (pool.health.window.0 / WINDOW_STEPS).max(SHORTEST_STEP);
        let mut next = now + interval.min(window_step);
        let mut known = std::mem::take(&mut watches);
        for node in backend.topology().nodes() {
            node.advance_window();
            // A watch keeps its node alive, so no other can have the same place in memory.
            let place = Arc::as_ptr(&node);
            let watch = known.remove(&place).unwrap_or_else(|| Watch::new(node.clone()));
            let watch = watches.entry(place).or_insert(watch);
            let Some(due) = watch.next_probe(interval, now) else { continue };
            if now < due {
                next = next.min(due);
            } else if probes.len() < MAX_PROBES {
                // Probes overlap, so one that hangs doesn't put off the next.
                watch.checked_at = now;
                watch.is_new = false;
                match node.status() {
                    NodeStatus::Up => probes.spawn_local(probe_idle(node)),
                    NodeStatus::Drained => probes.spawn_local(probe_undrained(node)),
                    _ => probes.spawn_local(probe_down(node)),
                };
            }
        }
        drop(known);
        let _ = tokio::time::timeout_at(next.into(), changed).await;
        while probes.try_join_next().is_some() {}
    }
}

impl Watch {
    fn new(node: Arc<Node>) -> Watch {
        let stretch = 1.0 + fastrand::f64() / 4.0;
        Watch { answered: 0, checked_at: node.since(), is_new: true, stretch, node }
    }

    fn next_probe(&mut self, interval: Duration, now: Instant) -> Option<Instant> {
        let node = &self.node;
        let since = node.since();
        match node.status() {
            NodeStatus::Down => {
                let pause = node.trial().map_or(interval, |trial| trial.pause(interval));
                Some((since + pause).max(self.checked_at + interval))
            }
            NodeStatus::Drained if !node.context.drain.is_on() => Some(self.checked_at + interval),
            NodeStatus::Up if node.context.memory.is_none() => {
                let answered = node.answered();
                if std::mem::replace(&mut self.answered, answered) != answered {
                    self.checked_at = now;
                    self.is_new = false;
                }
                let intervals = if self.is_new { 1 } else { IDLE_INTERVALS };
                let idle = (interval * intervals).max(SHORTEST_IDLE).mul_f64(self.stretch);
                let wait = if node.is_doubted() { interval } else { idle };
                Some(self.checked_at.max(since) + wait)
            }
            _ => None,
        }
    }
}

async fn probe_down(node: Arc<Node>) {
    let since = node.since();
    let suspect = node.trial().and_then(|trial| trial.read(&node.pool(), clock::now() - since));
    // A probe from an earlier outage would cut this one's pause short.
    if reads(&node, suspect).await.is_ok() && node.since() == since {
        node.change(NodeStatus::Down, NodeStatus::Recovering);
    }
}

async fn probe_undrained(node: Arc<Node>) {
    match reads(&node, None).await {
        Ok(()) => node.change(NodeStatus::Drained, NodeStatus::Recovering),
        Err(failure) => node.fail_to_return(&failure),
    }
}

async fn probe_idle(node: Arc<Node>) {
    let since = node.since();
    let answered = node.answered();
    let failure = match pings(&node).await {
        // A server that is full, or has a new password, still serves the connections that it has.
        Err(failure) if failure.cause == Cause::Unavailable => {
            if node.connections.load(Relaxed) > 0 { None } else { Some(failure) }
        }
        result => result.err(),
    };
    // What clients have found meanwhile is the better evidence.
    if node.since() == since && node.answered() == answered {
        node.count_idle_probe(failure.as_ref());
    }
}

/// Whether the node answers a read on a new connection.
pub async fn is_alive(node: &Node) -> bool {
    reads(node, None).await.is_ok()
}

async fn reads(node: &Node, suspect: Option<Request>) -> Result<(), Failure> {
    let protocol = node.pool().protocol();
    let dialect = suspect.as_ref().map_or_else(|| dialect_of(node), Request::dialect);
    let opened = open_vital(node, dialect).await;
    let (mut connection, _) = opened.map_err(|error| error.into_failure(protocol))?;
    connection.expect_life(&suspect.unwrap_or_else(|| keyed_probe(protocol))).await.map(drop)
}

async fn pings(node: &Node) -> Result<(), Failure> {
    let protocol = node.pool().protocol();
    let opened = open_known(node, dialect_of(node)).await;
    let (mut connection, profile) = opened.map_err(|error| error.into_failure(protocol))?;
    let probe = if profile.hangs_up() { proxy_probe } else { Request::ping };
    connection.expect_life(&probe(protocol)).await.map(drop)
}

fn dialect_of(node: &Node) -> Dialect {
    Dialect { database: node.pool().database.unwrap_or(0), resp3: false }
}
