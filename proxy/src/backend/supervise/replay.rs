//! Working off a shard's backlog, and letting its servers back in.

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Cause, Outcome};
use cacheway_routing::tree::{Call, Marker, Writes};
use futures_util::future::{join_all, select};
use tokio::time::{sleep, timeout_at};

use super::is_alive;
use crate::backend::shared::{Backend, Node, NodeStatus};
use crate::backend::worker::{BackendClients, PoolMember, Role};
use crate::journal::{Flush, StoredKey, key_of};

/// Deletes in flight at once. Each batch costs one fsync.
const BATCH: usize = 4096;

/// How long a living server is given to work off what its old connections still hold.
const SETTLE_TIME: Duration = Duration::from_millis(50);

pub async fn keep_replaying(backend: &Arc<Backend>, writes: Arc<Writes>) {
    // The control thread counts as the thread after the last worker.
    let client = BackendClients::new(backend.context.workers).to(backend);
    let marker = Rc::new(Marker::new(writes));
    loop {
        let changed = select(
            Box::pin(backend.backlog.changed()),
            Box::pin(backend.context.health_changed.notified()),
        );
        let (started, pool) = (Instant::now(), backend.pool());
        let member = Rc::new(PoolMember {
            client: client.clone(),
            pool: pool.clone(),
            counters: Arc::default(),
            role: Role::Replay,
            marker: marker.clone(),
        });
        let recovering: Vec<_> = backend
            .topology()
            .nodes()
            .into_iter()
            .filter(|node| node.status() == NodeStatus::Recovering)
            .collect();
        let mut next = None;
        if backend.backlog.is_busy() {
            let _turn = backend.backlog.replay_turn().await;
            next = work_off(backend, &member).await;
        }
        for node in recovering.into_iter().filter(|_| backend.backlog.summary().flush.is_none()) {
            // Its last replay must have begun after the delay, or a large backlog could be left.
            let due = node.since() + pool.health.readmit_after.0;
            if due <= started {
                node.change(NodeStatus::Recovering, NodeStatus::Up);
            } else {
                next = next.into_iter().chain([due]).min();
            }
        }
        let retry = backend.backlog.is_busy().then(|| Instant::now() + pool.health.probe_every.0);
        match next.into_iter().chain(retry).min() {
            Some(next) => drop(timeout_at(next.into(), changed).await),
            None => drop(pin!(changed).await),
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
            topology
                .masters()
                .iter()
                .for_each(|node| node.change(NodeStatus::Up, NodeStatus::Recovering));
        }
        return None;
    }
    let living_master = |key: &StoredKey| {
        topology.master(key_of(member.pool.protocol(), key).name()).filter(|node| is_living(node))
    };
    let next_hold = release_holds(backend, living_master).await;

    let started = Instant::now();
    let mut keys = backend.backlog.pending_keys();
    let all = keys.len();
    keys.retain(|key| !backend.is_cluster() || living_master(key).is_some());
    let (listing_time, mut is_stuck) = (started.elapsed(), keys.len() < all);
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
    let now = Instant::now();
    let (mut due, next) = backend.backlog.holds_due(now);
    let mut nodes: Vec<&Arc<Node>> = due.iter().filter_map(&living_master).collect();
    nodes.sort_by_key(|node| Arc::as_ptr(node));
    nodes.dedup_by_key(|node| Arc::as_ptr(node));
    let answers = join_all(nodes.iter().map(|node| is_alive(node))).await;
    let is_answering = |master: &Arc<Node>| {
        nodes.iter().zip(&answers).any(|(node, is_alive)| *is_alive && Arc::ptr_eq(node, master))
    };
    due.retain(|key| living_master(key).is_some_and(is_answering));
    if !nodes.is_empty() {
        sleep(SETTLE_TIME).await;
        backend.backlog.release_due(&due, now);
    }
    next
}

/// Returns whether every delete that was sent was confirmed.
async fn replay(backend: &Backend, member: &Rc<PoolMember>, keys: &[StoredKey]) -> bool {
    let batch = backend.backlog.begin_replay(keys);
    let calls: Vec<Call> = batch
        .iter()
        .map(|entry| member.call(key_of(member.pool.protocol(), &entry.key).invalidation()))
        .collect();
    let (mut confirmed, mut trouble) = (Vec::new(), None);
    for (entry, call) in batch.into_iter().zip(calls) {
        match confirmation(member, call.await) {
            Ok(()) => confirmed.push(entry),
            Err(failure) => {
                let node = member
                    .client
                    .master_connections(key_of(member.pool.protocol(), &entry.key).name());
                node.filter(|_| failure.cause != Cause::Error).inspect(|connections| {
                    connections.node.change(NodeStatus::Recovering, NodeStatus::Down)
                });
                trouble = Some(failure);
            }
        }
    }
    backend.backlog.finish_replay(&confirmed).await;
    trouble.inspect(|failure| tracing::warn!(server = %backend.location(), cause = failure.text(), "can't replay a delete yet")).is_none()
}

fn confirmation(member: &PoolMember, outcome: Outcome) -> Result<(), cacheway_protocol::Failure> {
    match outcome? {
        reply if !reply.leaves_old_value() => Ok(()),
        reply => Err(reply.into_failure(member.pool.protocol())),
    }
}
