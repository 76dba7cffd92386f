//! Noticing that an address leads elsewhere, even while the connections to it still work.

use std::sync::Arc;

use cacheway_protocol::Dialect;
use cacheway_routing::config::{Address, PoolProtocol};
use cacheway_routing::tree::Location;
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use crate::backend::shared::{Backend, Node, open_known};
use crate::net::Destination;

/// How many of one backend's names are looked up at once.
const MAX_LOOKUPS: usize = 32;

pub async fn follow_names(backend: &Backend) {
    tokio::join!(look_up_on_timer(backend), look_for_master(backend));
}

async fn look_up_on_timer(backend: &Backend) {
    if matches!(backend.location(), Location::Server(it) if Destination::at(it).name().is_none()) {
        return;
    }
    let names = &backend.context.dialer.names;
    loop {
        let due = sleep(names.refresh_every());
        if !matches!(backend.location(), Location::Server(_)) {
            for address in backend.pool().addresses() {
                if let Some((name, _)) = Destination::at(address).name() {
                    drop(names.look_up(name));
                }
            }
        }
        let nodes = stream::iter(backend.topology().nodes());
        nodes.for_each_concurrent(MAX_LOOKUPS, follow_name).await;
        due.await;
    }
}

async fn follow_name(node: Arc<Node>) {
    let in_use = node.whereabouts.ip();
    // The alias of a Cluster's node doesn't matter while its own address works.
    if node.address.ip().is_some_and(|own| in_use.is_none_or(|ip| ip == own)) {
        return;
    }
    let destination = node.destination();
    let Some((name, _)) = destination.name() else { return };
    if let Ok(addresses) = node.context.dialer.names.look_up(name).await
        && let Some(ip) = in_use
        && !addresses.contains(&ip)
    {
        node.leave(ip);
    }
}

/// One address, such as a Kubernetes Service's, can come to lead to another master. Only a new
/// connection shows that, so one is opened after a `READONLY`, and on the timer for those who only read.
async fn look_for_master(backend: &Backend) {
    let is_remote = matches!(backend.location(), Location::Server(Address::Tcp { .. }));
    let Some(node) = backend.topology().nodes().pop() else { return };
    if !is_remote || backend.pool().protocol != PoolProtocol::Redis {
        return;
    }
    let whereabouts = &node.whereabouts;
    loop {
        let pool = backend.pool();
        if !whereabouts.has_lost_master() {
            let refresh = backend.context.dialer.names.refresh_every();
            let is_refused = timeout(refresh, backend.refused_write.notified()).await.is_ok();
            if !is_refused && !whereabouts.knows_run_id() {
                continue;
            }
        }
        if whereabouts.has_connections() {
            if whereabouts.has_refused_write() {
                let _ = timeout(pool.connect_timeout.0, follow_name(node.clone())).await;
            }
            let _ = open_known(&node, Dialect::default()).await;
        }
        sleep(pool.health.probe_every.0).await;
    }
}
