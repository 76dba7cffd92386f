//! Joining pools to the tree. Each is built once, however many routes lead to it.

use std::collections::HashSet;
use std::sync::Arc;

use super::Builder;
use crate::settings::forms::{All, Count};
use crate::tree::{Description, Endpoint, Placing, RouteNode, ServerId, Shards, Target};
use crate::yaml::Path;

impl Builder<'_, '_> {
    /// The pool that is named at `path`.
    pub(super) fn pool(
        &mut self,
        name: &str,
        path: &Path,
    ) -> Option<(Option<Arc<Shards>>, Target)> {
        let config = self.config;
        let Some(pool) = config.pools.get(name) else {
            let message = format!("there is no pool named `{name}`");
            self.unknown(message, name, config.pools.keys(), path);
            return None;
        };
        if self.protocol.is_some_and(|protocol| protocol != pool.protocol()) {
            let message = format!(
                "pool `{name}` speaks {:?}, and the listener that gets here doesn't",
                pool.protocol()
            );
            self.findings.error(path, message, "give the listener and its pools the same protocol");
        }
        if !self.pools.contains_key(name) {
            let shared = Arc::new(pool.clone());
            let endpoint =
                |location| Endpoint { pool_name: name.to_owned(), pool: shared.clone(), location };
            let first = self.tree.endpoints.len() as u32;
            self.tree.endpoints.extend(pool.shards(name).into_iter().map(endpoint));
            let servers = (first..self.tree.endpoints.len() as u32).map(ServerId).collect();
            let shards = |placement| Arc::new(Shards { placement, servers, rehash: pool.rehash });
            let shards = pool.place().ok().map(shards);
            let target = self.node(&format!("pool {name}"), path, |builder| {
                let description = Description::placing(Placing::Pool(name.to_owned()));
                let Some(shards) = &shards else {
                    return RouteNode::empty_pool(name).described(description);
                };
                for &server in &shards.servers {
                    builder.adopt("", server.into());
                }
                RouteNode::selector(shards.clone()).described(description)
            });
            self.pools.insert(name.to_owned(), (shards, target));
        }
        self.pools.get(name).cloned()
    }

    /// For a route at `path` with the options `pool` and `copies`: the pool, and the number.
    pub fn copies_in(
        &mut self,
        name: &str,
        copies: Count<All>,
        path: &Path,
    ) -> Option<(Arc<Shards>, Target, usize)> {
        let (shards, pool) = self.pool(name, &path.key("pool"))?;
        let shards = shards?;
        let mut count = copies.0.unwrap_or(shards.servers.len());
        if self.config.pools[name].discover.is_some() {
            count = count.min(shards.servers.len());
        } else if count > shards.servers.len() {
            let message =
                format!("pool `{name}` can hold only {}", in_copies(shards.servers.len()));
            self.findings.error(&path.key("copies"), message, "lower `copies`, or add servers");
        }
        Some((shards, self.adopt(&in_copies(count), pool), count))
    }

    /// Whether two of `targets` can reach the same server.
    pub fn share_servers(&self, targets: &[Target]) -> bool {
        let mut seen = HashSet::new();
        let mut servers = targets.iter().flat_map(|&target| self.tree.servers_under(target));
        servers.any(|server| !seen.insert(self.tree.store(server)))
    }
}

fn in_copies(count: usize) -> String {
    if count == 1 { "1 copy".to_owned() } else { format!("{count} copies") }
}
