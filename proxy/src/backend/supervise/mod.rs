//! A shard's housekeeping, on the control thread: probes, replay and discovery.

mod cluster;
mod replay;
mod sentinel;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cacheway_protocol::{Dialect, Request};
use cacheway_routing::config::Address;
use cacheway_routing::tree::{Location, Writes};
use tokio::task::JoinSet;

use super::shared::{Backend, ControlConnection, Node, NodeStatus};

/// The most probes of one shard that wait for an answer at once.
const MAX_PROBES: usize = 64;

/// The health window moves in at least this many steps, however rare the probes are.
const WINDOW_STEPS: u32 = 10;
const SHORTEST_STEP: Duration = Duration::from_millis(10);

/// Runs until it is dropped.
pub async fn supervise(backend: Arc<Backend>, writes: Arc<Writes>) {
    let discover = async {
        match backend.location() {
            Location::Server(address @ Address::Tcp { host, .. }) if address.ip().is_none() => {
                follow_name(&backend, address, host).await
            }
            Location::Server(_) => {}
            Location::Cluster(_) => cluster::discover(&backend).await,
            Location::Master { name, .. } => sentinel::follow(&backend, name).await,
        }
    };
    tokio::join!(watch_health(&backend), replay::keep_replaying(&backend, writes), discover);
}

/// When a name loses an address, the server behind it counts as a new one: workers drain their
/// connections and open others. Its keys and its backlog go by the name, and stay.
async fn follow_name(backend: &Backend, address: &Address, host: &str) {
    let names = &backend.context.dialer.names;
    let mut moves = names.moves(host);
    loop {
        match names.refresh(host).await {
            Ok(found) => {
                if std::mem::replace(&mut moves, names.moves(host)) != moves {
                    tracing::info!(server = %address, addresses = ?found, "the server's name has moved");
                    backend.set_master(address.clone());
                }
            }
            Err(cause) => {
                tracing::warn!(server = %address, cause, "can't look up the server's name; its last address stays")
            }
        }
        tokio::time::sleep(names.refresh_every()).await;
    }
}

async fn watch_health(backend: &Backend) {
    let (mut probes, mut probed_at) = (JoinSet::new(), HashMap::new());
    loop {
        let changed = pin!(backend.context.health_changed.notified());
        let (now, pool) = (Instant::now(), backend.pool());
        let (interval, window) = (pool.health.probe_every.0, pool.health.window.0);
        let mut next = now + interval.min((window / WINDOW_STEPS).max(SHORTEST_STEP));
        let nodes = backend.topology().nodes();
        probed_at.retain(|address, _| nodes.iter().any(|node| node.address == *address));
        for node in nodes {
            node.advance_window();
            if node.status() != NodeStatus::Down {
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
                        node.change(NodeStatus::Down, NodeStatus::Recovering);
                    }
                });
            }
        }
        let _ = tokio::time::timeout_at(next.into(), changed).await;
        while probes.try_join_next().is_some() {}
    }
}

/// Asks on a new connection, so that no earlier request stands in the way.
pub async fn is_alive(node: &Node) -> bool {
    let pool = node.context.pool.load_full();
    let dialect = Dialect { database: pool.database.unwrap_or(0), resp3: false };
    match ControlConnection::open(node, dialect).await {
        // Even a refusal, as of a user who may not PING, comes from a living server.
        Ok(mut connection) => connection
            .ask(&Request::ping(pool.protocol()))
            .await
            .err()
            .is_none_or(|failure| failure.cause == cacheway_protocol::Cause::Error),
        Err(_) => false,
    }
}
