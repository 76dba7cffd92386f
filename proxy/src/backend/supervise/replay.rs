//! Working off a backend's backlog, and letting its servers back in.
//!
//! A pass starts when the backlog or a node's health changes, when a hold or a readmission is due, and
//! every `probe_every` while the backlog isn't empty. The first row that fits says what it does.
//!
//! | The backlog | The pass |
//! |---|---|
//! | Is empty, or every master is down | Sends nothing |
//! | Owes a flush, or has lost deletes with `flush_on_overflow` | Flushes the masters |
//! | Has overflowed | Takes the masters out, until they prove to have been empty or an operator acts |
//! | Has keys | Frees the holds that are due, and then deletes the pending keys that aren't held, at the server's pace |
//!
//! After the pass, unless a flush is still needed, it readmits each node that had been recovering for
//! `readmit_after` when it began. Keys that are left are kept from clients one by one.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Failure, Outcome, Protocol};
use cacheway_routing::tree::{Call, Marker, Writes};
use futures_util::future::{join_all, select};
use tokio::time::{sleep, timeout_at};

use super::emptiness::last_empty;
use super::probes::is_alive;
use crate::backend::shared::{Backend, Node, NodeStatus};
use crate::backend::worker::{BackendClients, PoolMember};
use crate::clock;
use crate::journal::{Delivery, Flush, Pacer, Replaying, StoredKey, Timing, key_of};
use crate::recurring::Recurring;

/// How many confirmed deletes share one fsync.
const KEYS_PER_SYNC: usize = 4096;

/// A returning server that is owed more than this is first asked whether it is empty.
const WORTH_ASKING: usize = 1000;

/// How often a server is asked whether the values of an earlier config are gone.
const ASK_OF_LIFETIME_EVERY: Duration = Duration::from_secs(60);

/// How long a living server is given to work off what its old connections still hold.
const SETTLE_TIME: Duration = Duration::from_millis(50);

struct Replay<'a> {
    backend: &'a Backend,
    pacer: Pacer,
    /// When the latest of the nodes that a pass has seen recovering began to.
    last_return: Option<Instant>,
    /// When the masters were last asked whether they have been empty.
    asked_at: Option<Instant>,
    failed_flushes: Recurring,
}

pub async fn keep_replaying(backend: &Arc<Backend>, writes: Arc<Writes>) {
    let client = BackendClients::new(backend.context.workers, Rc::default()).to(backend);
    let marker = Rc::new(Marker::new(writes));
    let mut replay = Replay {
        backend,
        pacer: Pacer::new(backend.backlog.clone()),
        last_return: None,
        asked_at: None,
        failed_flushes: Recurring::default(),
    };
    loop {
        let changed = select(
            Box::pin(backend.backlog.changed()),
            Box::pin(backend.context.health_changed.notified()),
        );
        client.leave_if_drained();
        let started = clock::now();
        let pool = backend.pool();
        let member = PoolMember::for_upkeep(client.clone(), marker.clone());
        let mut recovering = backend.topology().nodes();
        recovering.retain(|node| node.status() == NodeStatus::Recovering);
        let mut due_times = Vec::new();
        if backend.backlog.is_busy() {
            let _turn = backend.backlog.replay_turn().await;
            replay.note_returns(&recovering).await;
            due_times.extend(replay.work_off(&member).await);
        }
        for node in recovering {
            if backend.backlog.summary().flush.is_some() {
                continue;
            }
            // The node's last replay must have begun after the delay, or a large backlog could be left.
            let due = node.since() + pool.health.readmit_after.0;
            if due <= started {
                node.change(NodeStatus::Recovering, NodeStatus::Up);
            } else {
                due_times.push(due);
            }
        }
        if let Some(from) = backend.backlog.may_shorten_lifetime_from() {
            if from <= clock::now() {
                replay.ask_if_empty(ASK_OF_LIFETIME_EVERY).await;
            }
            due_times.push(clock::now() + ASK_OF_LIFETIME_EVERY);
        }
        if backend.backlog.is_busy() {
            due_times.push(clock::now() + pool.health.probe_every.0);
        }
        match due_times.into_iter().min() {
            Some(next) => drop(timeout_at(next.into(), changed).await),
            None => drop(changed.await),
        }
    }
}

fn is_living(node: &Arc<Node>) -> bool {
    matches!(node.status(), NodeStatus::Up | NodeStatus::Recovering)
}

impl Replay<'_> {
    /// A server that has just returned may take what it refused before, or need none of it.
    async fn note_returns(&mut self, recovering: &[Arc<Node>]) {
        let latest = recovering.iter().map(|node| node.since()).max();
        if latest > self.last_return {
            self.last_return = latest;
            self.pacer.start_over();
            if self.backend.backlog.summary().pending > WORTH_ASKING {
                self.ask_if_empty(Duration::ZERO).await;
            }
        }
    }

    /// Does nothing if the masters were asked less than `interval` ago.
    async fn ask_if_empty(&mut self, interval: Duration) {
        let backlog = &self.backend.backlog;
        let is_due = self.asked_at.is_none_or(|at| at + interval <= clock::now());
        if !is_due || !self.backend.topology().masters().iter().all(is_living) {
            return;
        }
        self.asked_at = Some(clock::now());
        let owed = backlog.owed();
        if let Some(empty) = last_empty(self.backend).await {
            backlog.was_empty_at(empty.at);
            if empty.is_current {
                backlog.clear(owed).await;
            }
        }
    }

    /// One pass over the backlog. Returns when the next hold or retry is due.
    async fn work_off(&mut self, member: &Rc<PoolMember>) -> Option<Instant> {
        let backend = self.backend;
        let pool = &member.pool;
        let topology = backend.topology();
        if !topology.masters().iter().any(is_living) {
            return None;
        }
        let summary = backend.backlog.summary();
        if summary.has_lost_deletes() && summary.flush != Some(Flush::Owed) {
            self.ask_if_empty(pool.health.probe_every.0).await;
        }
        let summary = backend.backlog.summary();
        let wants_flush = summary.flush == Some(Flush::Owed)
            || (summary.has_lost_deletes() && pool.flush_on_overflow);
        if wants_flush && !backend.standing.has_departed.load(SeqCst) {
            self.flush(pool.health.probe_every.0).await;
        } else if summary.flush.is_some() {
            for node in topology.masters() {
                node.change(NodeStatus::Up, NodeStatus::Recovering);
            }
        }
        if backend.backlog.summary().flush.is_some() {
            return None;
        }
        let living_master = |key: &StoredKey| {
            let master = if backend.is_cluster() {
                topology.master(key_of(pool.protocol(), key).name())
            } else {
                topology.master(&[])
            };
            master.filter(|node| is_living(node))
        };
        let next_hold = release_holds(backend, living_master).await;
        self.send_deletes(member, |key| living_master(key).is_some()).await;
        next_hold.into_iter().chain(self.pacer.retry_at()).min()
    }

    async fn flush(&mut self, pause_after_failure: Duration) {
        let Err(failure) = self.backend.flush().await else { return };
        if let Some(attempts) = self.failed_flushes.note() {
            let server = self.backend.location();
            tracing::warn!(%server, cause = failure.text(), attempts, "can't flush the server");
        }
        sleep(pause_after_failure).await;
    }

    async fn send_deletes(
        &mut self,
        member: &Rc<PoolMember>,
        is_reachable: impl Fn(&StoredKey) -> bool,
    ) {
        let backlog = &self.backend.backlog;
        let pool = &member.pool;
        let timing = Timing { timeout: pool.timeout.0, retry_every: pool.health.probe_every.0 };
        let mut confirmed = Vec::new();
        let send = async |batch| {
            let delivery = delete(member, batch, &mut confirmed).await;
            if confirmed.len() >= KEYS_PER_SYNC {
                backlog.finish_replay(&std::mem::take(&mut confirmed)).await;
            }
            delivery
        };
        let pass = self.pacer.pass(&timing, is_reachable, send).await;
        backlog.finish_replay(&confirmed).await;
        let server = self.backend.location();
        if let Some((cause, attempts)) = &pass.failures {
            let owed = backlog.summary().pending;
            tracing::warn!(%server, cause, attempts, owed, "can't replay a delete yet");
        } else if pass.has_recovered {
            tracing::info!(%server, "the server takes its deletes again");
        }
        pass.rest().await;
    }
}

/// Frees the keys whose window has passed, if their server is alive and has had time to apply
/// whatever it was sent. Returns when the next hold is due.
async fn release_holds<'a>(
    backend: &Backend,
    living_master: impl Fn(&StoredKey) -> Option<&'a Arc<Node>>,
) -> Option<Instant> {
    let now = clock::now();
    let (mut due, next) = backend.backlog.holds_due(now);
    let mut nodes = Vec::new();
    for node in due.iter().filter_map(&living_master) {
        if !nodes.contains(&node) {
            nodes.push(node);
        }
    }
    let answers = join_all(nodes.iter().map(|node| is_alive(node))).await;
    let is_answering =
        |master| nodes.iter().zip(&answers).any(|(node, is_alive)| *is_alive && *node == master);
    due.retain(|key| living_master(key).is_some_and(is_answering));
    if !nodes.is_empty() {
        sleep(SETTLE_TIME).await;
        backend.backlog.release_due(&due, now);
    }
    next
}

/// Sends a batch, and adds the keys that the server confirms to `confirmed`.
async fn delete(
    member: &Rc<PoolMember>,
    batch: Vec<Replaying>,
    confirmed: &mut Vec<Replaying>,
) -> Delivery {
    let protocol = member.pool.protocol();
    let started = clock::now();
    let send = |entry: &Replaying| member.call(key_of(protocol, &entry.key).invalidation());
    let calls: Vec<Call> = batch.iter().map(send).collect();
    let before = confirmed.len();
    let mut last_failure = None;
    for (entry, call) in batch.into_iter().zip(calls) {
        let Err(failure) = confirmation(protocol, call.await) else {
            confirmed.push(entry);
            continue;
        };
        let master = member.client.master_connections(key_of(protocol, &entry.key).name());
        if let Some(master) = master
            && failure.cause != Cause::Error
            && !failure.is_upstream()
        {
            master.node.change(NodeStatus::Recovering, NodeStatus::Down);
        }
        last_failure = Some(failure);
    }
    Delivery {
        confirmed: confirmed.len() - before,
        cause: last_failure.map(|failure| failure.text()),
        time: clock::now() - started,
    }
}

fn confirmation(protocol: Protocol, outcome: Outcome) -> Result<(), Failure> {
    let reply = outcome?;
    if reply.leaves_old_value() { Err(reply.into_failure(protocol)) } else { Ok(()) }
}
