//! Working off a backend's backlog, and letting its servers back in.
//!
//! A pass starts when the backlog or a node's health changes, when a hold or a readmission is due, and
//! every `probe_every` while the backlog isn't empty. The first row that fits says what it does.
//!
//! | The backlog | The pass |
//! |---|---|
//! | Is empty, or every master is down | Sends nothing |
//! | Owes a flush, or has overflowed with `flush_on_overflow` | Flushes the masters |
//! | Has overflowed | Takes the masters out, until an operator acts |
//! | Has keys | Frees the holds that are due, and then deletes the pending keys that aren't held |
//!
//! After the pass, unless a flush is still needed, it readmits each node that had been recovering for
//! `readmit_after` when it began. Keys that are left are kept from clients one by one.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Failure, Outcome, Protocol};
use cacheway_routing::tree::{Call, Marker, Writes};
use futures_util::future::{join_all, select};
use tokio::time::{sleep, timeout_at};

use super::probes::is_alive;
use crate::backend::shared::{Backend, Node, NodeStatus};
use crate::backend::worker::{BackendClients, PoolMember, Role};
use crate::clock;
use crate::journal::{Flush, StoredKey, key_of};

/// Deletes in flight at once. Each batch costs one fsync.
const BATCH: usize = 4096;

/// How long a living server is given to work off what its old connections still hold.
const SETTLE_TIME: Duration = Duration::from_millis(50);

pub async fn keep_replaying(backend: &Arc<Backend>, writes: Arc<Writes>) {
    let client = BackendClients::new(backend.context.workers, Rc::default()).to(backend);
    let marker = Rc::new(Marker::new(writes));
    loop {
        let changed = select(
            Box::pin(backend.backlog.changed()),
            Box::pin(backend.context.health_changed.notified()),
        );
        let started = clock::now();
        let pool = backend.pool();
        let member = Rc::new(PoolMember {
            client: client.clone(),
            pool: pool.clone(),
            counters: Arc::default(),
            role: Role::Replay,
            marker: marker.clone(),
        });
        let mut recovering = backend.topology().nodes();
        recovering.retain(|node| node.status() == NodeStatus::Recovering);
        let mut due_times = Vec::new();
        if backend.backlog.is_busy() {
            let _turn = backend.backlog.replay_turn().await;
            due_times.extend(work_off(backend, &member).await);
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
        if backend.backlog.is_busy() {
            due_times.push(clock::now() + pool.health.probe_every.0);
        }
        match due_times.into_iter().min() {
            Some(next) => drop(timeout_at(next.into(), changed).await),
            None => drop(changed.await),
        }
    }
}

/// One pass over the backlog. Returns when the next hold is due.
async fn work_off(backend: &Backend, member: &Rc<PoolMember>) -> Option<Instant> {
    let topology = backend.topology();
    let is_living = |node: &Arc<Node>| node.status() != NodeStatus::Down;
    if !topology.masters().iter().any(is_living) {
        return None;
    }
    if let Some(reason) = backend.backlog.summary().flush {
        if reason == Flush::Owed || member.pool.flush_on_overflow {
            if let Err(failure) = backend.flush().await {
                tracing::warn!(server = %backend.location(), cause = failure.text(), "can't flush the server");
                sleep(member.pool.health.probe_every.0).await;
            }
        } else {
            for node in topology.masters() {
                node.change(NodeStatus::Up, NodeStatus::Recovering);
            }
        }
        return None;
    }
    let living_master = |key: &StoredKey| {
        topology.master(key_of(member.pool.protocol(), key).name()).filter(|node| is_living(node))
    };
    let next_hold = release_holds(backend, living_master).await;

    let started = clock::now();
    let mut keys = backend.backlog.pending_keys();
    let all = keys.len();
    keys.retain(|key| !backend.is_cluster() || living_master(key).is_some());
    let listing_time = clock::now().duration_since(started);
    let mut is_stuck = keys.len() < all;
    for batch in keys.chunks(BATCH) {
        is_stuck |= !replay(backend, member, batch).await;
        if !topology.masters().iter().any(is_living) {
            break;
        }
    }
    if is_stuck {
        // Each new delete asks for another pass, which would go over the same keys again.
        sleep(SETTLE_TIME.max(listing_time * 4)).await;
    }
    next_hold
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

/// Returns whether every delete that was sent was confirmed.
async fn replay(backend: &Backend, member: &Rc<PoolMember>, keys: &[StoredKey]) -> bool {
    let protocol = member.pool.protocol();
    let batch = backend.backlog.begin_replay(keys);
    let send = |key| member.call(key_of(protocol, key).invalidation());
    let calls: Vec<Call> = batch.iter().map(|entry| send(&entry.key)).collect();
    let mut confirmed = Vec::new();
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
    backend.backlog.finish_replay(&confirmed).await;
    let Some(failure) = last_failure else { return true };
    tracing::warn!(server = %backend.location(), cause = failure.text(), "can't replay a delete yet");
    false
}

fn confirmation(protocol: Protocol, outcome: Outcome) -> Result<(), Failure> {
    let reply = outcome?;
    if reply.leaves_old_value() { Err(reply.into_failure(protocol)) } else { Ok(()) }
}
