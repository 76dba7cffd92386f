//! Removing every key with a prefix: walking over each server's keys, and deleting the matches.

use std::collections::HashSet;

use cacheway_protocol::Protocol;
use cacheway_routing::tree::Target;

use super::job;
use crate::journal::{StoredKey, key_of, stored_key};
use crate::state::{EntryPoint, Generation, Mode, Shared};
use crate::upkeep::{Pace, Walk};

/// The removal of one prefix through one listener or source.
pub struct PrefixRemoval<'a> {
    pub shared: &'a Shared,
    pub entry_point: EntryPoint,
    /// The route that `entry_point` leads to.
    pub route: Target,
    pub prefix: &'a [u8],
    pub database: u16,
    pub per_second: u32,
    /// Called with the size of each batch that has been deleted.
    pub progress: &'a mut dyn FnMut(u64),
}

impl PrefixRemoval<'_> {
    pub const DEFAULT_PER_SECOND: u32 = Pace::DEFAULT_PER_SECOND;

    /// Does what it can, and then fails if any server couldn't be listed.
    pub async fn run(mut self, generation: &Generation) -> Result<(), String> {
        if generation.tree.renames_keys(self.route) {
            return Err("a rewrite route gives these keys other names on the servers; use a listener without one".into());
        }
        let pace = Pace::new(self.per_second);
        let mut trouble = Vec::new();
        let mut listed = HashSet::new();
        for server in generation.tree.servers_under(self.route) {
            let endpoint = generation.tree.endpoint(server);
            let protocol = endpoint.pool.protocol();
            let database = endpoint.pool.database.unwrap_or(self.database);
            if !listed.insert((&endpoint.location, database)) {
                continue;
            }
            let walk = Walk {
                backend: &generation.endpoints[server.index()].backend,
                database: Some(database),
                prefix: self.prefix,
                pace: &pace,
            };
            trouble.extend(walk.run(async |keys| self.remove(protocol, keys).await).await.err());
        }
        // Local tiers may hold keys that the servers no longer do.
        generation.tree.writes().forget_all();
        if trouble.is_empty() { Ok(()) } else { Err(trouble.join("; ")) }
    }

    /// Deletes through the route tree, so that every copy, tier and delete stream hears of it.
    async fn remove(&mut self, protocol: Protocol, keys: Vec<StoredKey>) -> Result<usize, String> {
        let for_clients = |key: &StoredKey| stored_key(self.database, key_of(protocol, key).name());
        let batch = keys.iter().map(for_clients).collect();
        let results = job::run(self.shared, self.entry_point.clone(), Mode::Plain, batch).await;
        results.into_iter().collect::<Result<(), String>>()?;
        (self.progress)(keys.len() as u64);
        Ok(keys.len())
    }
}
