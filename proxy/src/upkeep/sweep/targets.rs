//! Which servers may be swept.

use std::collections::HashSet;
use std::sync::Arc;

use cacheway_routing::handoff::Sweep;
use cacheway_routing::tree::{Endpoint, Location};

use crate::backend::shared::Backend;
use crate::state::Generation;

/// One present or former server of a pool.
pub struct Target {
    pub pool: String,
    /// The server's, with its database if the pool has one.
    pub name: String,
    pub endpoint: Endpoint,
    pub backend: Arc<Backend>,
    /// Whether `handoff.sweep` wants it.
    pub is_due: bool,
}

/// A sweep keeps only what listeners own. So it leaves out a server that the config uses, and no listener
/// leads to, such as the target of a stream: all its keys are somebody else's.
pub fn of(generation: &Generation) -> Vec<Target> {
    let tree = &generation.tree;
    let roots = generation.listeners.iter().map(|listener| listener.root);
    let served = roots.flat_map(|root| tree.servers_under(root));
    let served: HashSet<&Location> = served.map(|server| &tree.endpoint(server).location).collect();
    let target = |Sweep { pool, server, is_due, .. }| {
        let endpoint = tree.endpoint(server).clone();
        if generation.ownership.is_in_config(server) && !served.contains(&endpoint.location) {
            return None;
        }
        let name = match endpoint.pool.database {
            Some(database) => format!("{}/{database}", endpoint.location),
            None => endpoint.location.to_string(),
        };
        let backend = generation.endpoints[server.index()].backend.clone();
        Some(Target { pool, name, endpoint, backend, is_due })
    };
    generation.history.sweeps(tree).into_iter().filter_map(target).collect()
}
