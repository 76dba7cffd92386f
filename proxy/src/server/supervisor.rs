//! A shard's housekeeping, on the control thread: probes, replay and discovery.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};
use cacheway_routing::config::Address;
use cacheway_routing::tree::{Location, Writes};
use tokio::task::JoinSet;

use super::node::{Node, Status};
use super::shard::Shard;
use super::wire::Wire;
use super::{cluster, replay, sentinel};

/// The most probes of one shard that wait for an answer at once.
const MAX_PROBES: usize = 64;

/// The health window moves in at least this many steps, however rare the probes are.
const WINDOW_STEPS: u32 = 10;
const SHORTEST_STEP: Duration = Duration::from_millis(10);

/// Runs until it is dropped.
pub async fn supervise(shard: Arc<Shard>, writes: Arc<Writes>) {
    let discover = async {
        match shard.location() {
            Location::Server(address @ Address::Tcp { host, .. }) if address.ip().is_none() => {
                follow_name(&shard, address, host).await
            }
            Location::Server(_) => {}
            Location::Cluster(_) => cluster::discover(&shard).await,
            Location::Master { name, .. } => sentinel::follow(&shard, name).await,
        }
    };
    tokio::join!(watch_health(&shard), replay::keep_replaying(&shard, writes), discover);
}

/// When a name loses an address, the server behind it counts as a new one: workers drain their
/// connections and open others. Its keys and its backlog go by the name, and stay.
async fn follow_name(shard: &Shard, address: &Address, host: &str) {
    let names = &shard.common.dialer.names;
    let mut moves = names.moves(host);
    loop {
        match names.refresh(host).await {
            Ok(found) => {
                if std::mem::replace(&mut moves, names.moves(host)) != moves {
                    tracing::info!(server = %address, addresses = ?found, "the server's name has moved");
                    shard.set_master(address.clone());
                }
            }
            Err(cause) => {
                tracing::warn!(server = %address, cause, "can't look up the server's name; its last address stays")
            }
        }
        tokio::time::sleep(names.refresh_every()).await;
    }
}

async fn watch_health(shard: &Shard) {
    let (mut probes, mut probed_at) = (JoinSet::new(), HashMap::new());
    loop {
        let changed = pin!(shard.common.health_changed.notified());
        let (now, pool) = (Instant::now(), shard.pool());
        let (interval, window) = (pool.health.probe_every.0, pool.health.window.0);
        let mut next = now + interval.min((window / WINDOW_STEPS).max(SHORTEST_STEP));
        let nodes = shard.topology().nodes();
        probed_at.retain(|address, _| nodes.iter().any(|node| node.address == *address));
        for node in nodes {
            node.advance_window();
            if node.status() != Status::Down {
                continue;
            }
            let last =
                probed_at.get(&node.address).copied().unwrap_or(node.since()).max(node.since());
            if now < last + interval {
                next = next.min(last + interval);
            } else if probes.len() < MAX_PROBES {
                // Probes overlap, so one that hangs doesn't put off the next.
                probed_at.insert(node.address.clone(), now);
                probes.spawn_local(async move {
                    if is_alive(&node).await {
                        node.change(Status::Down, Status::Recovering);
                    }
                });
            }
        }
        let _ = tokio::time::timeout_at(next.into(), changed).await;
        while probes.try_join_next().is_some() {}
    }
}

/// Asks on a new connection, so that no earlier request stands in the way.
pub(super) async fn is_alive(node: &Node) -> bool {
    let pool = node.common.pool.load_full();
    let dialect = Dialect { database: pool.database.unwrap_or(0), resp3: false };
    match Wire::open(node, dialect).await {
        // Even a refusal, as of a user who may not PING, comes from a living server.
        Ok(mut wire) => wire
            .ask(&Request::ping(pool.protocol()))
            .await
            .err()
            .is_none_or(|failure| failure.cause == cacheway_protocol::Cause::Error),
        Err(_) => false,
    }
}
