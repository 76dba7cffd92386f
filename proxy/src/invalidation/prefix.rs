//! Removing every key with a prefix: walking over each server's keys, and deleting the matches.

use std::collections::HashSet;

use cacheway_protocol::Protocol;
use cacheway_routing::tree::{Location, ServerId, Target};

use super::job;
use crate::journal::{StoredKey, key_of, stored_key};
use crate::state::{EntryPoint, Generation, Missed, Mode, OtherOwner, Shared};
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
        let current = generation.tree.servers_under(self.route);
        let (others, were_renamed) = self.other_owners(generation, &current);
        // The deletes pass the hand-off's route, which takes them to the former owners. Those are listed
        // first, since a key may meanwhile move from one of them to its owner.
        for server in others {
            if were_renamed || self.walk(generation, server, &pace, &mut listed).await.is_err() {
                let owner = OtherOwner {
                    backend: generation.endpoints[server.index()].backend.clone(),
                    is_in_config: generation.ownership.is_in_config(server),
                };
                let commit = self.shared.handoffs.outdate(&owner, Missed::SomeKeys);
                trouble.extend(commit.on_disk().await.err());
            }
        }
        listed.clear();
        for &server in &current {
            trouble.extend(self.walk(generation, server, &pace, &mut listed).await.err());
        }
        if self.shared.current.load().history.epoch() != generation.history.epoch() {
            trouble.push("a reload has moved keys meanwhile, so some may be left".into());
        }
        // Local tiers may hold keys that the servers no longer do.
        generation.tree.writes().forget_all();
        if trouble.is_empty() { Ok(()) } else { Err(trouble.join("; ")) }
    }

    /// The former and upcoming owners of the keys, and whether they may know those by other names.
    fn other_owners(&self, generation: &Generation, current: &[ServerId]) -> (Vec<ServerId>, bool) {
        let ownership = &generation.ownership;
        if let EntryPoint::Listener(name) = &self.entry_point {
            return (ownership.other_owners(name), ownership.has_other_names(name));
        }
        let protocol = |server: &ServerId| generation.tree.endpoint(*server).pool.protocol();
        let mut servers = Vec::from_iter(ownership.concerned());
        servers.retain(|server| current.first().map(protocol) == Some(protocol(server)));
        (servers, false)
    }

    /// Passes over a database that has been `listed` already.
    async fn walk(
        &mut self,
        generation: &Generation,
        server: ServerId,
        pace: &Pace,
        listed: &mut HashSet<(Location, u16)>,
    ) -> Result<(), String> {
        let endpoint = generation.tree.endpoint(server);
        let protocol = endpoint.pool.protocol();
        let database = endpoint.pool.database.unwrap_or(self.database);
        if !listed.insert((endpoint.location.clone(), database)) {
            return Ok(());
        }
        let backend = &generation.endpoints[server.index()].backend;
        let walk = Walk { backend, database: Some(database), prefix: self.prefix, pace };
        walk.run(async |keys| self.remove(protocol, keys).await).await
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
