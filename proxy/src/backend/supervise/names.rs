//! Looking up again the host names that a backend's connections go to.

use std::collections::{BTreeSet, HashMap};

use cacheway_routing::config::Address;
use cacheway_routing::tree::Location;

use crate::backend::shared::{Backend, Topology};

/// When a name loses an address, the server behind it counts as a new one: workers drain their
/// connections and open others. Its keys and its backlog go by the name, and stay. A Cluster's node
/// has an id to be known by, and only its new connections follow the name.
pub async fn follow_names(backend: &Backend) {
    if matches!(backend.location(), Location::Server(address) if name_of(address).is_none()) {
        return;
    }
    let names = &backend.context.dialer.names;
    let mut moves = HashMap::new();
    loop {
        let hosts = hosts(backend);
        moves.retain(|host, _| hosts.contains(host));
        for host in hosts {
            let known_moves = moves.entry(host.clone()).or_insert_with(|| names.moves(&host));
            let answer = names.refresh(&host).await;
            let master = match backend.topology() {
                Topology::Single(node) if name_of(&node.address) == Some(&host) => Some(node),
                _ => None,
            };
            let server = master.as_ref().map_or(host.clone(), |node| node.address.to_string());
            match answer {
                Ok(found) => {
                    if std::mem::replace(known_moves, names.moves(&host)) != *known_moves {
                        tracing::info!(%server, addresses = ?found, "the server's name has moved");
                        if let Some(node) = master {
                            backend.set_master(node.address.clone());
                        }
                    }
                }
                Err(cause) => {
                    tracing::warn!(%server, cause, "can't look up the server's name; its last address stays")
                }
            }
        }
        tokio::time::sleep(names.refresh_every()).await;
    }
}

/// Those of the nodes, and of the seeds or sentinels.
fn hosts(backend: &Backend) -> BTreeSet<String> {
    let nodes = backend.topology().nodes();
    let pool = backend.pool();
    let mut addresses: Vec<&Address> = nodes.iter().map(|node| &node.address).collect();
    if !matches!(backend.location(), Location::Server(_)) {
        addresses.extend(pool.addresses());
    }
    addresses.into_iter().filter_map(name_of).cloned().collect()
}

fn name_of(address: &Address) -> Option<&String> {
    match address {
        Address::Tcp { host, .. } if address.ip().is_none() => Some(host),
        _ => None,
    }
}
