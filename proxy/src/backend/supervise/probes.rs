//! Moving each node's health window on, and probing the nodes that are down.

use std::collections::HashMap;
use std::pin::pin;
use std::time::Duration;

use cacheway_protocol::{Dialect, Request};
use tokio::task::JoinSet;

use crate::backend::shared::{Backend, Node, NodeStatus, keyed_probe, open_known};
use crate::clock;

/// The most probes of one backend that wait for an answer at once.
const MAX_PROBES: usize = 64;

/// The health window moves in at least this many steps, however rare the probes are.
const WINDOW_STEPS: u32 = 10;
const SHORTEST_STEP: Duration = Duration::from_millis(10);

pub async fn watch_health(backend: &Backend) {
    let mut probes = JoinSet::new();
    let mut probed_at = HashMap::new();
    loop {
        let changed = pin!(backend.context.health_changed.notified());
        let now = clock::now();
        let pool = backend.pool();
        let interval = pool.health.probe_every.0;
        let window_step = (pool.health.window.0 / WINDOW_STEPS).max(SHORTEST_STEP);
        let mut next = now + interval.min(window_step);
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
    let pool = node.pool();
    let dialect = Dialect { database: pool.database.unwrap_or(0), resp3: false };
    let Ok((mut connection, profile)) = open_known(node, dialect).await else { return false };
    let probe = if profile.hangs_up() { keyed_probe } else { Request::ping };
    connection.expect_life(&probe(pool.protocol())).await.is_ok()
}
